"""Measure what parallel unmasking costs a masked diffusion sampler.

`__all__` is the public API. Names load on first use, so that `import harness` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harness.catalog import load_plugins, make
    from harness.common.errors import HarnessError
    from harness.conformance.kit import check_planner
    from harness.core.choices import Choices
    from harness.core.component import option
    from harness.core.cost import report_work
    from harness.core.denoiser import Denoiser
    from harness.core.distributions import Categorical
    from harness.core.move import Move
    from harness.core.planner import DrawPlanner, Draws, Planner, ScorePlanner
    from harness.core.prediction import Prediction
    from harness.core.registry import register
    from harness.core.schedule import RandomSchedule, Schedule
    from harness.core.scorer import Sample, Scorer
    from harness.core.step import Step
    from harness.core.target import Space, Target
    from harness.core.ties import TIE_TOLERANCE
    from harness.denoisers.wrapped import wrap
    from harness.estimators.contract import Estimator
    from harness.estimators.generate.rescoring import score
    from harness.evaluation import evaluate, lm_eval_model, profile, sample
    from harness.results.quantity import Quantity
    from harness.results.result import Result
    from harness.targets.exact import ExactTarget
    from harness.targets.records import Records
    from harness.tracking.frames import load_runs
    from harness.training.fit import train
    from harness.tuning.best import Tuned, load_config
    from harness.tuning.tune import tune

_HOMES = {
    "catalog": ("load_plugins", "make"),
    "common.errors": ("HarnessError",),
    "conformance.kit": ("check_planner",),
    "core.choices": ("Choices",),
    "core.component": ("option",),
    "core.cost": ("report_work",),
    "core.denoiser": ("Denoiser",),
    "core.distributions": ("Categorical",),
    "core.move": ("Move",),
    "core.planner": ("DrawPlanner", "Draws", "Planner", "ScorePlanner"),
    "core.prediction": ("Prediction",),
    "core.registry": ("register",),
    "core.schedule": ("RandomSchedule", "Schedule"),
    "core.scorer": ("Sample", "Scorer"),
    "core.step": ("Step",),
    "core.target": ("Space", "Target"),
    "core.ties": ("TIE_TOLERANCE",),
    "denoisers.wrapped": ("wrap",),
    "estimators.contract": ("Estimator",),
    "estimators.generate.rescoring": ("score",),
    "evaluation": ("evaluate", "lm_eval_model", "profile", "sample"),
    "results.quantity": ("Quantity",),
    "results.result": ("Result",),
    "targets.exact": ("ExactTarget",),
    "targets.records": ("Records",),
    "tracking.frames": ("load_runs",),
    "training.fit": ("train",),
    "tuning.best": ("Tuned", "load_config"),
    "tuning.tune": ("tune",),
}

__all__ = [
    "TIE_TOLERANCE", "Categorical", "Choices", "Denoiser", "DrawPlanner", "Draws", "Estimator", "ExactTarget",
    "HarnessError", "Move", "Planner", "Prediction", "Quantity", "RandomSchedule", "Records", "Result", "Sample",
    "Schedule", "ScorePlanner", "Scorer", "Space", "Step", "Target", "Tuned", "check_planner", "evaluate",
    "lm_eval_model", "load_config", "load_plugins", "load_runs", "make", "option", "profile", "register",
    "report_work", "sample", "score", "train", "tune", "wrap",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"harness.{module}"), name)
    raise AttributeError(f"module 'harness' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
