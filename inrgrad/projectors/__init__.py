"""Linear maps from a volume to its projections."""
