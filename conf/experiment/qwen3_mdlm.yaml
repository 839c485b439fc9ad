# @package _global_
# Qwen3 0.6B as a masked diffusion model, with the settings of dllm's GSM8K evaluation.
# mdm-harness experiment=qwen3_mdlm target.data=prompts.jsonl target.prompt_column=question
defaults:
  - override /target: qwen3_mdlm
  - override /planner: sampled_confidence
  - override /schedule: llada
  - override /estimator: generate
target:
  chat: true
  gen_length: 256
steps: 256
tokens:
  temperature: 0
