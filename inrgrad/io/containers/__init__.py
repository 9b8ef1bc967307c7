"""Files that hold arrays. What the arrays mean is for a reader in `formats` to say."""
