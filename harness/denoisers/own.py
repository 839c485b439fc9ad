"""The default denoiser."""

from harness.common.errors import HarnessError
from harness.core.denoiser import Denoiser
from harness.core.registry import register
from harness.core.target import Target


@register("own")
class OwnDenoiser(Denoiser):
    """The target's own: exact conditionals for a toy target, and the model for a pretrained one."""

    def bind(self, target: Target, device: str = "cpu") -> Denoiser:  # type: ignore[override]
        if not isinstance(own := target.own_denoiser(), Denoiser):
            raise HarnessError(f"target={target.name}: own_denoiser() must return a harness.Denoiser.")
        return own.bind(target, device)
