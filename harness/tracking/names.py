"""Run names that fit MLflow's column. The overrides themselves are kept in the tag `harness.name`."""

import re
from pathlib import PurePath

_NAMED_BY_VALUE = ("experiment", "command", "target", "denoiser", "planner", "schedule", "estimator")


def short_name(overrides: str) -> str:
    """`planner=threshold planner.tau=0.5 steps=4` -> `threshold tau=0.5 K=4`."""
    return " ".join(_short(key, value) for key, value in _pairs(overrides)) or overrides


def sweep_name(overrides: str) -> str:
    """The experiment's name, or the keys that vary."""
    pairs = dict(_pairs(overrides))
    varied = [key.rpartition(".")[2] for key, value in pairs.items() if "," in value.partition("[")[0] or "(" in value]
    return f"sweep: {pairs.get('experiment') or ', '.join(varied)}".removesuffix(": ")


def _pairs(overrides: str) -> list[tuple[str, str]]:
    words = re.split(r"(?:^| )\+*([\w./@-]+)=", overrides)
    return list(zip(words[1::2], words[2::2], strict=True))


def _short(key: str, value: str) -> str:
    value = value.strip("'\"")
    if key in _NAMED_BY_VALUE:
        return value
    if re.fullmatch(r"-?\d+\.\d{7,}", value):  # As an optimiser draws them.
        value = f"{float(value):.4g}"
    elif "/" in value:
        value = "/".join(PurePath(value).parts[-2:])
    return f"{'K' if key == 'steps' else key.rpartition('.')[2]}={value}"
