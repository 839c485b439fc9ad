"""Results with chosen numbers, for cases that real runs do not give on demand."""

import io

import numpy as np
from rich.console import Console

from harness.results.quantity import Quantity
from harness.results.record import RunRecord
from harness.results.result import Result


def made(
    planner,
    *,
    target="t",
    steps=4,
    calls=None,
    seed=0,
    ids=None,
    denoiser="exact",
    config=None,
    paced=True,
    seconds=None,
    **metrics,
):
    """A metric is a number (exact), an array (an estimate with its scores), or a Quantity."""
    result = Result(
        labels={"target": target, "planner": planner, "schedule": "uniform" * paced, "denoiser": denoiser},
        identity={"target": f"id of {target}", "denoiser": denoiser},
        config={"target": {"name": target}, "steps": steps, "seed": seed, **(config or {})},
    )
    for name, value in {"calls": steps if calls is None else calls, **metrics}.items():
        if isinstance(value, np.ndarray):
            result.per_sample |= {name: value, "id": np.arange(len(value)) if ids is None else np.array(ids)}
            value = Quantity.mean(value)
        result.metrics[name] = value if isinstance(value, Quantity) else Quantity.exact(value)
    if seconds is not None:
        result.timing["seconds"] = Quantity(seconds, seconds / 100, "estimate")
    return RunRecord(f"{planner} {seed}", result)


def scored(planner, better="higher", scorer="number", more=None, **scores):
    """A run of estimator=generate. `more` holds the keywords of `made`."""
    arrays = {name: np.array(values, dtype=float) for name, values in scores.items()}
    record = made(planner, **arrays, **more or {})
    record.result.details["scores"] = {name: {"better": better, "scorer": scorer} for name in scores}
    return record


def bound(value, side="upper", stderr=0.0):
    return Quantity(value, stderr, f"{side}_bound")


def printed(function, subject, encoding="utf-8", **options):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    function(subject, Console(file=stream, width=80, force_terminal=False), **options)
    stream.seek(0)
    return stream.read()
