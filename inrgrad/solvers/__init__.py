"""One file for each algorithm. base.py has their protocol."""
