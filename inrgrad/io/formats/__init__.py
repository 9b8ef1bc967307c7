"""One reader for each format. choice.py picks among them."""
