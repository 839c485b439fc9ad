# @package _global_
# Train a small masked diffusion model on 4x4 Sudoku, then chart accuracy and kl against calls.
# mdm-harness experiment=sudoku
defaults:
  - override /target: sudoku
  - override /estimator: generate
command: train
samples: 400
match_steps: true
train:
  updates: 1500
  width: 64
  layers: 3
estimator:
  replays: 8
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      planner: random,left_to_right,confidence,sampled_confidence,entropy_bounded
      steps: 2,3,4,6,12
