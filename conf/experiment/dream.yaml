# @package _global_
# Dream 7B Instruct with the settings of its README. Its loop also applies a top-k of 50 unless told otherwise.
# mdm-harness experiment=dream target.data=prompts.jsonl target.prompt_column=question device=cuda
defaults:
  - override /target: dream
  - override /planner: entropy
  - override /schedule: dream
  - override /estimator: generate
target:
  model: Dream-org/Dream-v0-Instruct-7B
  chat: true
  gen_length: 512
steps: 512
tokens:
  temperature: 0.2
  top_p: 0.95
  top_k: 50
  top_p_first: true
  shape_scores: true
