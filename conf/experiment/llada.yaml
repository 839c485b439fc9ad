# @package _global_
# LLaDA 8B Instruct with the settings of its generate.py.
# mdm-harness experiment=llada target.data=prompts.jsonl target.prompt_column=question device=cuda
defaults:
  - override /target: llada
  - override /planner: sampled_confidence
  - override /schedule: llada
  - override /estimator: generate
target:
  model: GSAI-ML/LLaDA-8B-Instruct
  chat: true
  gen_length: 128
planner:
  block_length: 32
steps: 128
tokens:
  temperature: 0
