"""Watching for the operations that would make a GPU wait for the host."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Each returns a Python value, or a tensor whose shape depends on the data.
_READS = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "bincount"}
_READS |= {"_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors"}


class HostWatch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.reads, self.on_cpu = [], []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, output = op.overloadpacket.__name__, op(*args, **(kwargs or {}))
        indices = args[1] if name in ("index", "index_put", "index_put_") else ()
        if name in _READS or any(i is not None and i.dtype == torch.bool for i in indices):
            self.reads.append(name)
        tensors = [t for t in tree_leaves((args, kwargs, output)) if isinstance(t, torch.Tensor)]
        if any(t.is_cpu and t.dim() for t in tensors):
            self.on_cpu.append(name)
        return output
