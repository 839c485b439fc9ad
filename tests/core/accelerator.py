"""A stand-in for an accelerator: tensors that claim another device, hold real values, and record each wait for it."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
_aten = torch.ops.aten
_WAITING = {
    _aten._local_scalar_dense, _aten.nonzero, _aten.equal, _aten.masked_select, _aten._unique2,
    _aten.unique_consecutive, _aten.is_nonzero, _aten.allclose,
}  # fmt: skip
_INDEXING = {_aten.index, _aten.index_put, _aten.index_put_}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        raise RuntimeError("used outside an Accelerator")


class Accelerator(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.waits = []
        """(operation, entries that reached the CPU)."""
        self.widest_sort = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        keywords, name = dict(keywords or {}), function.overloadpacket
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, torch.Tensor)]
        there = any(isinstance(tensor, OnDevice) for tensor in tensors)
        ends_there = there if keywords.get("device") is None else keywords["device"] == DEVICE
        if name is _aten.sort:
            self.widest_sort = max(self.widest_sort, arguments[0].shape[-1])
        if there:
            if name in _WAITING or (name in _INDEXING and any(t.dtype == torch.bool for t in tensors[1:])):
                self.waits.append((str(name), 1))
            elif not ends_there:
                self.waits.append((str(name), tensors[0].numel()))
            elif name not in _INDEXING and any(t.ndim and not isinstance(t, OnDevice) for t in tensors):
                raise RuntimeError(f"{name} mixes devices")
        if keywords.get("device") == DEVICE:
            keywords["device"] = torch.device("cpu")
        plain, keywords = tree_map(lambda leaf: getattr(leaf, "held", leaf), (arguments, keywords))
        output = function(*plain, **keywords)
        if not ends_there:
            return output
        if tensors and output is getattr(tensors[0], "held", None):
            return tensors[0]
        return tree_map(lambda leaf: OnDevice(leaf) if isinstance(leaf, torch.Tensor) else leaf, output)
