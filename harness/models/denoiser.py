"""A network as a denoiser: guidance, caches, and an honest count of the work."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn import functional

from harness.common.errors import HarnessError
from harness.core.cost import report_work
from harness.core.denoiser import Denoiser
from harness.core.distributions import Categorical
from harness.core.state import Place, RunMark, State
from harness.models.devices import free_memory
from harness.models.kv_cache import BlockCache, Cache, ExactCache
from harness.models.network import Network
from harness.models.rows import Rows


class NetworkDenoiser(Denoiser):
    """Subclasses build a Network in `connect`."""

    guidance = 0.0
    """w: logits are u + (w + 1)(c - u), where u is predicted with the given positions masked."""
    kv_cache = "none"
    """none, exact, prefix or dual."""

    def connect(self) -> Network:
        raise NotImplementedError

    def load(self) -> None:
        self.network = self.connect()
        self._caches: WeakKeyDictionary[RunMark, Cache] = WeakKeyDictionary()

    def predict(self, state: State, where: Tensor) -> Categorical:
        return self.call(state, where, ())[0]

    def look(self, state: State, where: Tensor, wants: Sequence[str]) -> tuple[Categorical, dict[str, Tensor]]:
        return self.call(state, where, wants)

    def call(self, state: State, where: Tensor, wants: Sequence[str]) -> tuple[Categorical, dict[str, Tensor]]:
        network, convention = self.network, self.network.convention
        rows = convention.frame(state.tokens.masked_fill(state.masked, convention.mask_id), state.present, where)
        if self.guidance:
            rows = rows.followed_by(self._unconditional(state, rows))
        store, running = None, where.any(1) | bool(wants)
        if not running.any():
            self.report(running, running.long())
            return network.distribution(torch.zeros(0, network.width, device=network.device)), {}
        # What is looked at covers every position, so whole rows are run.
        if convention.block and not wants:
            rows = rows.without_later_blocks(convention.block)
        if self.kv_cache != "none" and state.place is not None and not wants:
            rows, cache = self._narrowed(rows, state.place)
            store = cache.store
        try:
            output = network.run(rows, wants, store)
        except BaseException:
            if state.place is not None:
                self._caches.pop(state.place.run, None)  # It has been told of tokens that were not run.
            raise
        self.report(running, running * (rows.stop - rows.start).view(-1, len(where)).sum(0))
        logits = output.logits
        if self.guidance:
            conditional, unconditional = logits.to(torch.promote_types(logits.dtype, torch.float32)).chunk(2)
            logits = unconditional + (self.guidance + 1) * (conditional - unconditional)
        inside = {name: self._lined_up(name, values, state) for name, values in output.inside.items()}
        return network.distribution(logits), inside

    def report(self, ran: Tensor, tokens: Tensor) -> None:
        """[B] whether each row was run, and how many of its tokens, the frame included."""
        report_work(calls=self.calls_per_prediction() * ran, rounds=ran, tokens=tokens)

    def calls_per_prediction(self) -> int:
        return 2 if self.guidance else 1

    def offers(self) -> tuple[str, ...]:
        if self.approximation():
            return ()  # Such a cache leaves most positions out of a pass.
        seen = {"attention": self.network.attends, "hidden": self.network.trunk is not None}
        return tuple(name for name, offered in seen.items() if offered)

    def attention_blocks(self) -> tuple[int, int] | None:
        convention = self.network.convention
        return (convention.block, len(convention.prefix)) if convention.block else None

    def approximation(self) -> str | None:
        return f"target.kv_cache={self.kv_cache}" if self.kv_cache in ("prefix", "dual") else None

    def work(self, length: int) -> int:
        return self.calls_per_prediction() * self.network.work(length)

    def memory(self, length: int) -> int:
        cached = 0 if self.kv_cache == "none" else length * self.network.cache_bytes
        return self.calls_per_prediction() * (self.network.memory(length) + cached)

    def free_memory(self) -> int | None:
        return free_memory(self.network.devices)

    def _unconditional(self, state: State, rows: Rows) -> Rows:
        convention, given = self.network.convention, state.present & ~state.generate
        if not given.any(1).all():
            raise HarnessError(
                "target.guidance compares predictions with and without the prompt, and a sequence has none. "
                "Set target.prompt_column or given.prefix."
            )
        hidden = self._framed(given)
        hidden[:, : len(convention.prefix)] = convention.prefix_is_prompt
        return replace(rows, ids=rows.ids.masked_fill(hidden, convention.mask_id))

    def _narrowed(self, rows: Rows, place: Place) -> tuple[Rows, Cache]:
        convention, branches = self.network.convention, 2 if self.guidance else 1
        if place.run not in self._caches:
            shape = branches * place.run.rows, rows.ids.shape[1]
            self._caches[place.run] = (
                ExactCache(*shape, convention.block)
                if convention.block
                else BlockCache(*shape, convention.shift, dual=self.kv_cache == "dual")
            )
        cache = self._caches[place.run]
        slots = torch.cat([place.rows + branch * place.run.rows for branch in range(branches)])
        return cache.narrow(replace(rows, slots=slots), self._framed(place.block).repeat(branches, 1)), cache

    def _framed(self, mask: Tensor) -> Tensor:
        return functional.pad(mask, (len(self.network.convention.prefix), len(self.network.convention.suffix)))

    def _lined_up(self, name: str, values: Tensor, state: State) -> Tensor:
        """Row i is the output that predicts position i, and column j the token at j. The frame is dropped."""
        convention, (count, length) = self.network.convention, state.present.shape
        before = len(convention.prefix)
        values = functional.pad(values[:count], (0, 0, convention.shift - before, 0))[:, :length]
        if name == "attention":
            values = values[:, :, before : before + length] * state.present[:, None, :]
        return values * state.present[:, :, None]
