# @package _global_
# AntiBERTy refills the CDR-H3 loop of each heavy chain: residue recovery and nll against calls.
# mdm-harness experiment=cdr_h3 target.data=heavy_chains.txt
defaults:
  - override /target: antiberty
  - override /estimator: generate
target:
  # IMGT positions 105 to 117: from the conserved cysteine to the J segment's motif, or else to the last 11 residues.
  infill: '^.{85,}?[YFH].C(?:(.{3,40}?)(?:WG.G|.{3}GT.VTV)|(.{3,40}).{11}$)'
estimator:
  scorers: [token_accuracy, exact_match]
  replays: 1
samples: 32
examples: 2
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      planner: random,left_to_right,confidence
      steps: 1,2,4,8
