# @package _global_
# Every registered planner at a budget that leaves room for probes, by Monte Carlo.
# mdm-harness experiment=leaderboard_long
defaults:
  - override /estimator: monte_carlo
target:
  length: 24
estimator:
  replays: 8
steps: 8
match_steps: true
samples: 512
examples: 0
replay_budget: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      target: markov,hmm,mixture
      planner: glob(*,exclude=oracle)
