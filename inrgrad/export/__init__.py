"""What a run leaves on disk. docs/results.md describes the files."""
