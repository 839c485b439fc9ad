"""`mdm-harness new-planner`."""

import re
from pathlib import Path

from harness import catalog
from harness.common.errors import HarnessError
from harness.core.registry import REGISTRY
from harness.sweeps.console import say

_TEMPLATE = '''\
from torch import Tensor

import harness


@harness.register("{name}")
class {title}Planner(harness.ScorePlanner):
    """Confident positions first, with a penalty on entropy."""

    weight: float = 0.5  # A typed field is an option: planner.weight=2

    def score(self, step: harness.Step) -> Tensor:
        """[batch, length]. The masked positions with the highest scores are revealed."""
        prediction = step.prediction  # Also .margin and .probs; step.tokens holds what is revealed.
        return prediction.confidence - self.weight * prediction.entropy
'''
_NOT_TEXT_TO_HYDRA = ("null", "true", "false", "inf", "nan")


def new_planner(arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise HarnessError("Give one name: mdm-harness new-planner NAME")
    name = arguments[0]
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or name.lower() in _NOT_TEXT_TO_HYDRA:
        raise HarnessError(
            f"'{name}' cannot name a planner. Use letters, digits and _, starting with a letter, such as my_rule."
        )
    file = Path("plugins") / f"{name}.py"
    if file.exists() or file.is_symlink():
        raise HarnessError(f"{file} already exists, and is kept. Choose another name.")
    catalog.load_plugins()
    for entry in REGISTRY.entries("planner"):
        if entry.name == name:
            raise HarnessError(f"There is already a planner called '{name}', in {entry.file}. Choose another name.")
    file.parent.mkdir(exist_ok=True)
    with file.open("x", encoding="utf-8") as stream:
        stream.write(_TEMPLATE.format(name=name, title=name.title().replace("_", "")))
    say(f"Wrote {file}. Edit score(), then:")
    say(f"  mdm-harness check planner={name}")
    say(f"  mdm-harness -m planner={name},random,confidence,entropy steps=4,8")
