"""Volumes, pictures, records and tensors on disk, each written whole or not at all."""
