"""Tables of runs and sweeps."""
