# mdm-harness target=sdar target.data=text.txt target.length=128 steps=64 device=cuda
base: pretrained
summary: SDAR 1.7B, a block-causal chat model.
options:
  model: JetLM/SDAR-1.7B-Chat
  family: sdar
  dtype: bfloat16
