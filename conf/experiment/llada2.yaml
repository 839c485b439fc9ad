# @package _global_
# LLaDA2.0-mini with the defaults of its generate method, in the attention's blocks of 32.
# mdm-harness experiment=llada2 target.data=prompts.jsonl target.prompt_column=question device=cuda
defaults:
  - override /target: llada2
  - override /planner: threshold
  - override /estimator: generate
target:
  chat: true
  gen_length: 2048
planner:
  tau: 0.95
estimator:
  stop_early: true
tokens:
  temperature: 0
