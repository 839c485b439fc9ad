# @package _global_
# LLaDA 8B Instruct with the fastest settings of Fast-dLLM's GSM8K script, which also gives five examples.
# mdm-harness experiment=fast_dllm target.data=prompts.jsonl target.prompt_column=question device=cuda
defaults:
  - override /target: llada
  - override /planner: threshold
  - override /estimator: generate
target:
  model: GSAI-ML/LLaDA-8B-Instruct
  chat: true
  gen_length: 256
  kv_cache: dual
planner:
  tau: 0.9
  block_length: 32
tokens:
  temperature: 0
