"""The search for the best sampler for a model and a budget."""
