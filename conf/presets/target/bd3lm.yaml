# mdm-harness target=bd3lm target.data=text.txt target.length=128 steps=32
base: pretrained
summary: BD3-LM trained on OpenWebText, block-causal with blocks of 16.
options:
  model: kuleshov-group/bd3lm-owt-block_size16
  family: bd3lm
