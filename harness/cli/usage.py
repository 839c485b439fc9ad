"""The commands, and the help that lists them."""

from harness.sweeps.commands import NAMES

USAGE = """\
mdm-harness: how wrong are a masked diffusion sampler's samples, why, and what would do better?

  mdm-harness [OVERRIDES]           evaluate one sampler, and log it to MLflow
  mdm-harness -m OVERRIDES          a sweep, ending in a ranking and a report
  mdm-harness profile [OVERRIDES]   the information profile, and the best schedule for `steps`
  mdm-harness tune [OVERRIDES]      search for the best sampler within a budget, and write best.yaml
  mdm-harness sample [OVERRIDES]    write sequences, with the order in which they were revealed
  mdm-harness score score.path=DIR  score stored samples again, without the model
  mdm-harness train [OVERRIDES]     fit a small masked diffusion model, then evaluate it
  mdm-harness reproduce             check the paper's results numerically
  mdm-harness list [GROUP | NAME]   components and keys, with their options
  mdm-harness new-planner NAME      write plugins/NAME.py
  mdm-harness check OVERRIDES       test a planner against its contract, or a checkpoint
  mdm-harness ui [port=N]           open the MLflow UI on the store
  mdm-harness report [sweep=ID|all] [out=FOLDER] [formats=html,csv,md,tex,png,pdf]
  mdm-harness upload FOLDER...      log results that were made while the store was down

Examples:
  mdm-harness target=markov target.length=64 planner=confidence steps=8
  mdm-harness -m planner=random,confidence,halton steps=4,8,16
  mdm-harness target=antiberty target.data=chains.fasta planner=confidence steps=8 samples=16
  mdm-harness experiment=leaderboard

Overrides are Hydra's, and so are the flags: --cfg job shows the config, and --hydra-help the rest.
To repeat a run: mdm-harness --config-dir ITS_FOLDER
For completion in bash: eval "$(mdm-harness -sc install=bash)"
"""
RUN_COMMANDS = (*NAMES, "check")
TOOLS = {
    "list": ("listing", "show"),
    "new-planner": ("scaffold", "new_planner"),
    "ui": ("stored", "ui"),
    "report": ("stored", "report"),
    "upload": ("stored", "upload"),
}
"""The commands that take no Hydra overrides: the module and the function of each."""
