"""Fitting the transformer, with measurements and checkpoints along the way."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock

from harness.common.errors import HarnessError
from harness.common.files import digest, write_atomically
from harness.common.progress import LOG, advance, collect_notices, progress
from harness.denoisers.checkpoint import CHECKPOINT_FILE, Checkpoint, CheckpointDenoiser
from harness.denoisers.wrapped import wrap
from harness.estimators.contract import Problem
from harness.estimators.teacher_forcing import score
from harness.limits import check_table
from harness.models.small_transformer import Architecture, Transformer
from harness.planners.orders import RandomPlanner
from harness.results.quantity import Quantity
from harness.run import Run
from harness.schedules.curves import UniformSchedule
from harness.training.batches import Batches
from harness.training.options import TrainOptions

Measurement = dict[str, float]
_VALIDATION_TOKENS = 4096
_VALIDATION_STEPS = 8


def train(target: Any = None, *, train: dict[str, Any] | None = None, **config: Any) -> Path:
    """Fit a small masked diffusion model and return its checkpoint, for `denoiser=checkpoint`.

    `train` holds the `train.` options; the other keywords are those of `evaluate`. A checkpoint that the
    same settings left unfinished is resumed.
    """
    return Training(Run.of(config | {"target": target}), TrainOptions(**train or {})).finish()


class Training:
    def __init__(self, run: Run, options: TrainOptions) -> None:
        self.run, self.options = run, options
        vocab_size = run.target.id_count()
        if vocab_size is None:
            raise HarnessError(f"train needs a discrete target, and target={run.target.name} is continuous.")
        check_table(
            12 * options.layers * options.width**2, f"train.width={options.width} and train.layers={options.layers}"
        )
        # Nothing calls this denoiser: batches need only the planner, and measurements swap the model in.
        blank = replace(
            run, denoiser=wrap(torch.zeros_like, mask_id=vocab_size), settings=replace(run.settings, match_steps=False)
        )
        with collect_notices():
            self.problem = blank.problem()[0] if options.order == "planner" else blank.bare_problem()
            self.batches = Batches(self.problem, options)
            self.validation = self._validation()
        self.shape = Architecture(
            vocab_size, max(self.batches.pool.width, self._longest()), options.width, options.layers, options.heads
        )
        sampler = [run.planner, run.schedule] if options.order == "planner" else []
        settings = {key: value for key, value in options.options().items() if key not in ("path", "measurements")}
        self.header: dict[str, Any] = {
            "target": run.target.label(),
            "target_identity": run.target.identity(),
            "tokens": run.target.token_names(),
            "sampler": sampler
            and f"planner={run.planner.label()}, schedule={run.schedule.label()}, steps={self.problem.sampler.steps}",
            "settings": settings | {"seed": run.settings.seed, "given": run.given.options()},
        }
        self.header["training"] = digest(
            [
                *(self.header[key] for key in ("target_identity", "sampler", "settings")),
                [part.identity() for part in sampler],
            ]
        )
        path = Path(options.path or f"checkpoints/{run.target.name}-{self.header['training'][:8]}").expanduser()
        self.path = path if path.suffix == ".safetensors" else path / CHECKPOINT_FILE
        self.history: list[Measurement] = []
        self._existing()

    def evaluation(self) -> Run:
        """The run that scores the finished checkpoint."""
        return replace(self.run, denoiser=CheckpointDenoiser(path=str(self.path)))

    def finish(self, report: Callable[[Measurement], None] = lambda measurement: None) -> Path:
        """Train whatever is left. Jobs that share a checkpoint wait for the first."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{self.path}.lock"):
            checkpoint = self._existing() or self._new()
            self.history = checkpoint.header["history"]
            if checkpoint.header["updates"] < self.options.updates:
                self._train(checkpoint, report)
        return self.path

    def _existing(self) -> Checkpoint | None:
        checkpoint = Checkpoint.load(self.path) if self.path.exists() else None
        if checkpoint and checkpoint.header["training"] != self.header["training"]:
            raise HarnessError(
                f"{self.path} holds a model trained with other settings or data, and is kept. "
                f"Choose another train.path."
            )
        return checkpoint

    def _new(self) -> Checkpoint:
        with torch.random.fork_rng([]):
            torch.manual_seed(self.run.settings.seed)
            model = Transformer(self.shape)
        if self.header["tokens"]:
            write_atomically(self.path.with_name("vocab.json"), json.dumps(self.header["tokens"]))
        return Checkpoint(model, self.header | {"updates": 0, "history": []}, {})

    def _train(self, checkpoint: Checkpoint, report: Callable[[Measurement], None]) -> None:
        options, done, device = self.options, checkpoint.header["updates"], self.run.settings.device
        model = checkpoint.model.to(device)
        optimizer = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.98), weight_decay=0.01)
        optimizer.load_state_dict(optimizer.state_dict() | {"state": _optimizer_state(checkpoint)})
        LOG.info(
            "Training %s parameters, updates %d to %d, into %s",
            f"{sum(p.numel() for p in model.parameters()):,}",
            done + 1,
            options.updates,
            self.path,
        )
        stops, losses = set(np.linspace(0, options.updates, options.measurements + 1).round().astype(int).tolist()), []
        if not done:
            self._measure(model, 0, [], report)
        with progress("Training", options.updates - done):
            for update in range(done, options.updates):
                warm_up = min(1.0, (update + 1) / max(1.0, 0.05 * options.updates))
                optimizer.param_groups[0]["lr"] = (
                    options.learning_rate * warm_up * (1 + math.cos(math.pi * update / options.updates)) / 2
                )
                losses.append(self._update(model, optimizer, update))
                advance(1)
                if update + 1 in stops:
                    self._measure(model, update + 1, losses, report)
                    self._save(model, optimizer, update + 1)
                    losses = []

    def _update(self, model: Transformer, optimizer: torch.optim.Optimizer, update: int) -> float:
        sequences, state, wanted = self.batches[update]
        device = self.run.settings.device
        ids = state.tokens.masked_fill(state.masked, self.shape.vocab_size).clamp(min=0)
        lengths = sequences.generate.sum(1, keepdim=True)
        weights = (wanted / wanted.sum(1, keepdim=True) * lengths / lengths.sum())[wanted]
        logits = model(ids.to(device), state.present.to(device))[wanted.to(device)]
        loss = torch.nn.functional.cross_entropy(
            logits, sequences.tokens[wanted].to(device), reduction="none"
        ) @ weights.to(device)
        if not loss.isfinite():
            raise HarnessError(f"The loss became {loss.item()} at update {update + 1}. Lower train.learning_rate.")
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        return loss.item()

    def _validation(self) -> Problem:
        """Sequences that training never sees, in random order unless the planner's order is what is learnt."""
        problem, count = self.problem, max(16, _VALIDATION_TOKENS // self.batches.pool.width)
        request = replace(problem.request, count=count, exclude=lambda record: not self.batches.is_held_out(record))
        sampler = problem.sampler
        if self.options.order == "random":
            sampler = replace(sampler, planner=RandomPlanner(), schedule=UniformSchedule(), steps=_VALIDATION_STEPS)
        validation = replace(problem, request=request, sampler=sampler)
        try:
            validation.pool  # noqa: B018
        except HarnessError:
            raise HarnessError(
                f"train.holdout={self.options.holdout} keeps no record of this file out of training. Raise it."
            ) from None
        return validation

    def _longest(self) -> int:
        """The longest record, held out or not, so that the checkpoint can score all of them."""
        target = self.run.target
        with collect_notices():
            return (
                target.space().length
                or target.sequences(replace(self.problem.request, count=2 * self.options.max_records)).width
            )

    def _measure(
        self, model: Transformer, update: int, losses: list[float], report: Callable[[Measurement], None]
    ) -> None:
        problem = self.validation
        denoiser = wrap(lambda ids: model(ids, torch.ones_like(ids, dtype=torch.bool)), mask_id=self.shape.vocab_size)
        sampler = replace(problem.sampler, denoiser=denoiser.bind(problem.target, self.run.settings.device))
        sequences = problem.pool.batch(0, len(problem.pool))
        with progress("Measuring", 1):
            totals = score(problem.target, sampler, sequences, problem.noise(sequences)).totals()
        measured = {"nll_per_token": Quantity.ratio(totals["nll"], problem.pool.lengths)}
        measured |= {"e_learn": Quantity.mean(totals["e_learn"])} if "e_learn" in totals else {}
        entry: Measurement = {"update": update, **({"loss": float(np.mean(losses))} if losses else {})}
        for name, quantity in measured.items():
            entry |= {name: quantity.value} | ({} if quantity.stderr is None else {f"{name}_stderr": quantity.stderr})
        self.history.append(entry)
        report(entry)

    def _save(self, model: Transformer, optimizer: torch.optim.Optimizer, updates: int) -> None:
        extra = {"training_records": torch.tensor(sorted(self.batches.pool.digests), dtype=torch.long)}
        if updates < self.options.updates:
            state = optimizer.state_dict()["state"]
            extra |= {
                f"optimizer.{index}.{name}": value for index, values in state.items() for name, value in values.items()
            }
        Checkpoint(model, self.header | {"updates": updates, "history": self.history}, extra).save(self.path)


def _optimizer_state(checkpoint: Checkpoint) -> dict[int, dict[str, torch.Tensor]]:
    state: dict[int, dict[str, torch.Tensor]] = {}
    for key, value in checkpoint.extra.items():
        if key.startswith("optimizer."):
            _, index, name = key.split(".")
            state.setdefault(int(index), {})[name] = value
    return state
