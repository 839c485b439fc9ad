"""Which devices a model is on, and how much room they have."""

import torch
from torch import nn

_USABLE_SHARE = 0.8
"""The rest allows for fragmentation, and for the roughness of our estimate of a row's needs."""


def devices_of(model: nn.Module, asked: str) -> list[torch.device]:
    """The one that takes the inputs comes first."""
    placed = list(getattr(model, "hf_device_map", {}).values())
    working = [torch.device(each) for each in placed if each not in ("cpu", "disk")]
    held = [weights.device for weights in model.parameters() if not weights.is_meta]
    return list(dict.fromkeys(working or held)) or [torch.device("cpu" if placed else asked)]


def free_memory(devices: list[torch.device]) -> int | None:
    """The bytes that a batch may take on the fullest accelerator; None if there is none, or it cannot tell."""
    known = [free for device in devices if (free := _free_on(device)) is not None]
    return int(_USABLE_SHARE * min(known)) if known else None


def is_out_of_memory(error: BaseException) -> bool:
    # Apple's devices raise a plain RuntimeError.
    return isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error)


def release_memory(device: torch.device) -> None:
    if empty_cache := getattr(getattr(torch, device.type, None), "empty_cache", None):
        empty_cache()


def _free_on(device: torch.device) -> int | None:
    if device.type == "mps":
        return max(0, torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory())
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "mem_get_info"):
        return None
    # What torch has reserved and is not using is free to us, though not to the driver.
    return backend.mem_get_info(device)[0] + backend.memory_reserved(device) - backend.memory_allocated(device)
