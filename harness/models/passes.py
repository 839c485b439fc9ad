"""How many times a user's function runs a network, as far as torch's module hooks can tell."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn


def counted(model: Callable[[Tensor], Any], ids: Tensor) -> tuple[Any, int, int]:
    """`model(ids)`; the passes that each row got; and how many of those followed one another.

    A pass is a module with weights giving logits, or one with layers of its own taking ids. Passes in one larger batch
    are one round, and a batch that is run in parts is one pass.
    """
    seen: dict[tuple[nn.Module, int | None], list[int]] = defaultdict(list)

    def note(module: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        result = getattr(output, "logits", output)
        takes_ids = bool(inputs) and isinstance(inputs[0], Tensor) and not inputs[0].is_floating_point()
        if takes_ids and inputs[0].shape[1:] == ids.shape[1:] and next(module.children(), None) is not None:
            seen[module, None].append(len(inputs[0]))
        elif isinstance(result, Tensor) and result.ndim == 3 and result.shape[1] == ids.shape[1]:
            seen[module, result.shape[2]].append(len(result))

    with nn.modules.module.register_module_forward_hook(note):
        output = model(ids)
    width = getattr(getattr(output, "logits", output), "shape", (None,))[-1:]
    batches = [
        rows
        for (module, gives), rows in seen.items()
        if gives in (None, *width) and next(module.parameters(), None) is not None
    ]
    calls, rounds = max(((sum(rows) // len(ids), len(rows)) for rows in batches), default=(1, 1))
    return output, max(1, calls), max(1, min(calls, rounds))
