# @package _global_
# BD3-LM's unconditional samples: its first-hitting sampler reveals one random position of the block a step.
# mdm-harness experiment=bd3lm device=cuda
defaults:
  - override /target: bd3lm
  - override /planner: random
  - override /estimator: generate
target:
  length: 1024
estimator:
  # Its training text runs on from one document to the next.
  cut_at_eos: false
steps: 1024
samples: 10
tokens:
  top_p: 0.9
