"""A model of no known family: loaded by a transformers auto class, and called by the convention that the user names."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from harness.common.errors import HarnessError
from harness.models.attention import Pass
from harness.models.loading import Origin, library, one_line
from harness.models.network import Forward
from harness.models.weights import Placement, some


def load_by_class(origin: Origin, auto_class: str, placement: Placement) -> Any:
    with _loading_reports() as reports, _unset_memory_as_nan() if origin.trust_remote_code else nullcontext():
        model = origin.fetch(auto_class, **placement.arguments())
    if missing := [name for report in reports for name in report["missing_keys"]]:
        raise HarnessError(
            f"{origin.name} has no weights for {some(missing)} under {auto_class}, "
            f"so its predictions would be random. Check target.auto_class."
        )
    if unset := [name for name, buffer in model.named_buffers() if not buffer.is_meta and buffer.isnan().any()]:
        raise HarnessError(
            f"The code of {origin.name} leaves {some(unset)} uninitialised, so its predictions would be wrong."
            f"{origin.release_hint()}"
        )
    return model.eval()


def caller(
    model: Any, origin: Origin, attention: str, time_argument: str | None, time: str, mask_id: int, frame: int
) -> Forward:
    """`frame` is how many prefix and suffix tokens each row has."""
    # Handed a mask, transformers' own classes wait for the device to learn whether it hides anything.
    needs_mask = not type(model).__module__.startswith("transformers.")

    def forward(this: Pass) -> Any:
        arguments: dict[str, Any] = {"input_ids": this.ids, "return_dict": True}
        if attention == "2d" and (this.padded or needs_mask):
            arguments["attention_mask"] = this.present.long()
        elif attention == "4d":
            # Padded queries attend to the real keys too: a row with no key at all would give NaN.
            mask = this.present[:, None, None, :] if this.mask is None else this.mask
            arguments["attention_mask"] = mask.expand(-1, 1, this.ids.shape[1], -1)
            arguments["position_ids"] = this.positions
        if time_argument:
            share = ((this.ids == mask_id) & this.present).sum(1) / (this.present.sum(1) - frame)
            arguments[time_argument] = share if time == "masked_share" else torch.zeros_like(share)
        try:
            return model(**arguments)
        except Exception as error:
            hint = origin.release_hint()
            if "out of memory" in str(error) or not (hint or isinstance(error, TypeError | IndexError)):
                raise
            raise HarnessError(
                f"The model refused the call with {', '.join(arguments)}: {one_line(error)}. Check target.attention, "
                f"target.time_argument, target.mask_id and the vocabulary.{hint}"
            ) from None

    return forward


@contextmanager
def _loading_reports() -> Iterator[list[dict[str, Any]]]:
    """Collect what transformers finds missing.

    Asking with `output_loading_info` would break a `from_pretrained` override that expects a model from `super()`.
    """
    base, reports = library().PreTrainedModel, []
    original = vars(base)["from_pretrained"]

    def reporting(cls: type, *arguments: Any, output_loading_info: bool = False, **keywords: Any) -> Any:
        model, report = original.__func__(cls, *arguments, output_loading_info=True, **keywords)
        reports.append(report)
        return (model, report) if output_loading_info else model

    base.from_pretrained = classmethod(reporting)
    try:
        yield reports
    finally:
        base.from_pretrained = original


@contextmanager
def _unset_memory_as_nan() -> Iterator[None]:
    """transformers 5 leaves the buffers that older code fills in `__init__` empty. In this mode torch marks them."""
    enabled, warn_only = (
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
    )
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(enabled, warn_only=warn_only)
