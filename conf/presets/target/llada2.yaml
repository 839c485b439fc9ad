# mdm-harness target=llada2 target.data=text.txt target.length=256 steps=64 device=cuda
base: pretrained
summary: LLaDA2.0-mini, a block-causal mixture of experts.
options:
  model: inclusionAI/LLaDA2.0-mini
  family: llada2
  dtype: bfloat16
