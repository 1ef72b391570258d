"""The line of the user's code that is running, for messages."""

import os
import sys
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARIES = {"torch", "pyro", "numpy", "scipy", "opt_einsum", *sys.stdlib_module_names}


def _is_library(frame: Any) -> bool:
    module = frame.f_globals.get("__name__", "")
    return module.partition(".")[0] in _LIBRARIES or frame.f_code.co_filename.startswith(_PACKAGE)


def users_line() -> str:
    frame: Any = sys._getframe()
    while frame.f_back and _is_library(frame):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}, line {frame.f_lineno}"
