"""Which run is better, and how sure that is."""
