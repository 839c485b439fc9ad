# mdm-harness target=llada target.data=text.txt target.length=256 device=cuda
base: pretrained
summary: LLaDA 8B. For the instruct model or LLaDA 1.5, set target.model.
options:
  model: GSAI-ML/LLaDA-8B-Base
  family: llada
  dtype: bfloat16
  # For a descendant that runs its own code. Older revisions of that ignore the attention mask.
  auto_class: AutoModel
  attention: none
