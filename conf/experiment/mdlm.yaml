# @package _global_
# MDLM's unconditional samples, with the settings of its README.
# mdm-harness experiment=mdlm device=cuda
defaults:
  - override /target: mdlm
  - override /planner: random
  - override /schedule: binomial
  - override /estimator: generate
target:
  length: 1024
estimator:
  # Its training text runs on from one document to the next.
  cut_at_eos: false
steps: 1000
samples: 10
