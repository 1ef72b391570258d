"""Importing Pyro on a torch that is newer than it. The package does this before anything else."""

from importlib import import_module

import torch


def _import_pyro() -> None:
    """Pyro 1.9.2 names `torch.jit.script` on import, without using it, and torch 2.16 has none."""
    if hasattr(torch.jit, "script"):
        return
    vars(torch.jit)["script"] = lambda function: function
    try:
        import_module("pyro")
    finally:
        del vars(torch.jit)["script"]


_import_pyro()
