"""Copies between the CPU and an accelerator. Each copy to the CPU waits for the device, so they are made together."""

import torch
from torch import Tensor


def to_device(tensor: Tensor, device: torch.device | str) -> Tensor:
    """Without waiting for the device, where that is safe."""
    return tensor.to(device, non_blocking=torch.device(device).type == "cuda")


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def widened(tensor: Tensor) -> Tensor:
    """In float64: on its device if that has the type, or else on the CPU."""
    return tensor.double() if widest(tensor.device) == torch.float64 else tensor.cpu().double()


class Parcel:
    """A small tensor on its way to the CPU. Opening one brings over all that wait in its `queue`, in one copy."""

    def __init__(self, tensor: Tensor, queue: list[list[Tensor]]) -> None:
        self._slot, self._queue = [tensor], queue
        if not tensor.is_cpu:
            queue.append(self._slot)

    def open(self) -> Tensor:
        """The tensor, in float64 on the CPU."""
        if not self._slot[0].is_cpu:
            packed = torch.cat([tensor.flatten().to(widest(tensor.device)) for (tensor,) in self._queue]).cpu()
            for slot, part in zip(
                self._queue, packed.split([tensor.numel() for (tensor,) in self._queue]), strict=True
            ):
                slot[0] = part.view(slot[0].shape)
            self._queue.clear()
        return self._slot[0].double()
