"""Learning the faults of a scanner from a scan, together with a rough image of its object."""
