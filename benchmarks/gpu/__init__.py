"""What to run on a GPU, and what can be counted without one."""
