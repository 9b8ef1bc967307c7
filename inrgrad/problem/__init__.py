"""What every solver shares: the data term, coarser levels, held-out views and units."""
