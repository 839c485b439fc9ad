# mdm-harness target=modernbert target.data=text.txt target.length=128
base: pretrained
summary: ModernBERT tuned as a masked diffusion chat model by the dllm project.
options:
  model: dllm-hub/ModernBERT-base-chat-v0.1
  predict_eos: true
