# mdm-harness target=dream target.data=text.txt target.length=256 device=cuda
base: pretrained
summary: Dream 7B, which predicts position i from output i-1.
options:
  model: Dream-org/Dream-v0-Base-7B
  family: dream
  dtype: bfloat16
  # For a descendant that runs its own code.
  auto_class: AutoModel
  attention: 4d
