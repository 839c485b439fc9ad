# @package _global_
# Every registered planner on AntiBERTy, which completes heavy chains from residue 89: the CDR-H3 loop and what follows.
# mdm-harness experiment=leaderboard_antiberty target.data=heavy_chains.txt
defaults:
  - override /target: antiberty
  - override /estimator: generate
given:
  prefix: 88
estimator:
  # Rules with no likelihood still have an accuracy.
  scorers: [token_accuracy]
  replays: 1
steps: 6
match_steps: true
samples: 32
examples: 0
replay_budget: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      planner: glob(*,exclude=oracle)
