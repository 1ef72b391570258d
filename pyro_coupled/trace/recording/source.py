"""Whose code is running: the user's line for messages, and the author of an operation."""

import os
import sys
from functools import cache
from typing import Any

from ...base import package

_LIBRARIES = {"torch", "pyro", "numpy", "scipy", "opt_einsum", *sys.stdlib_module_names}
_AUTHORS = ("pyro.", "torch.distributions.", "torch.nn.modules.")
_PYRO_PLUMBING = ("pyro.poutine.", "pyro.primitives")
_INSTALLED, _INSIDE = {"site-packages", "dist-packages"}, "inside the library module"


def _is_library_code(module: str, file: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES or file.startswith(package.FOLDER)


def _is_library(frame: Any) -> bool:
    return _is_library_code(frame.f_globals.get("__name__", ""), frame.f_code.co_filename)


def _is_installed(frame: Any) -> bool:
    return _is_library(frame) or not _INSTALLED.isdisjoint(frame.f_code.co_filename.split(os.sep))


def _only_passes_on(frame: Any) -> bool:
    """As NumPy does when it is handed a tensor: the choice was its caller's."""
    module = frame.f_globals.get("__name__", "")
    is_plumbing = _is_library(frame) and not module.startswith(_AUTHORS)
    return is_plumbing or module.startswith(_PYRO_PLUMBING)


def users_line() -> str:
    """Where the user's code is, and the library, if the running operation is one's own choice."""
    frame: Any = sys._getframe()
    while frame.f_back and _only_passes_on(frame):
        frame = frame.f_back
    asker = frame
    while frame.f_back and _is_installed(frame):
        frame = frame.f_back
    line = f"{frame.f_code.co_filename}, line {frame.f_lineno}"
    return line if asker is frame else f"{line}, {_INSIDE} {asker.f_globals.get('__name__')}"


def remedy_for(cause: str) -> str:
    """Of a function that cannot be batched."""
    if _INSIDE not in cause:
        return "Use tensor operations there."
    return (
        "You cannot change that code, but you can write this part of the model with tensor "
        "operations of your own, or share the work out with `workers`."
    )


@cache
def _party(module: str, file: str) -> str | None:
    """None for a library that only passes a request on."""
    if package.holds_formulas(module):
        return module
    return None if _is_library_code(module, file) else ""


def author() -> str:
    """The library module whose formula asks for the running operation, or "" for the user's."""
    frame: Any = sys._getframe(1)
    while frame is not None:
        party = _party(frame.f_globals.get("__name__", ""), frame.f_code.co_filename)
        if party is not None:
            is_on_request = frame.f_code.co_name == "clamp_probs" and not _is_library(frame.f_back)
            return "" if is_on_request else party
        frame = frame.f_back
    return ""
