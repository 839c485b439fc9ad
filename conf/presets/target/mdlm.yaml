# mdm-harness target=mdlm target.data=text.txt target.length=1024
base: pretrained
summary: MDLM trained on OpenWebText, with GPT-2's tokenizer.
options:
  model: kuleshov-group/mdlm-owt
  family: mdlm
  # For a descendant that runs its own code.
  attention: none
  time_argument: timesteps
