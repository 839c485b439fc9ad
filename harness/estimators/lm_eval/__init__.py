"""Any sampler as a model for lm-evaluation-harness, which is imported only when it is used."""
