# @package _global_
# LLaDA-MoE Instruct under LLaDA's loop and settings.
# mdm-harness experiment=llada_moe target.data=prompts.jsonl target.prompt_column=question device=cuda
defaults:
  - override /target: llada_moe
  - override /planner: sampled_confidence
  - override /schedule: llada
  - override /estimator: generate
target:
  model: inclusionAI/LLaDA-MoE-7B-A1B-Instruct
  chat: true
  gen_length: 128
planner:
  block_length: 32
steps: 128
tokens:
  temperature: 0
