"""The one unmasking loop, with its pacing, noise and guards."""
