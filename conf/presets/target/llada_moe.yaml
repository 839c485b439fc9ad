# mdm-harness target=llada_moe target.data=text.txt target.length=256 device=cuda
base: pretrained
summary: LLaDA-MoE 7B, with 1B parameters active.
options:
  model: inclusionAI/LLaDA-MoE-7B-A1B-Base
  family: llada_moe
  dtype: bfloat16
