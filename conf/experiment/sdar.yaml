# @package _global_
# SDAR with its README's greedy dynamic decoding, in the attention's blocks of 4. The length is our choice.
# mdm-harness experiment=sdar target.data=prompts.jsonl target.prompt_column=question device=cuda
defaults:
  - override /target: sdar
  - override /planner: threshold
  - override /estimator: generate
target:
  chat: true
  gen_length: 512
planner:
  tau: 0.9
estimator:
  stop_early: true
tokens:
  temperature: 0
