# mdm-harness target=qwen3_mdlm target.data=text.txt target.length=128
base: pretrained
summary: Qwen3 0.6B converted to masked diffusion by the dllm project.
options:
  model: dllm-hub/Qwen3-0.6B-diffusion-mdlm-v0.1
  family: qwen3_mdlm
