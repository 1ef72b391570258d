"""What the package knows of itself, for telling whose code a frame runs."""

import os
import sys

NAME = __name__.partition(".")[0]
FOLDER = sys.modules[NAME].__path__[0] + os.sep
_formulas = ["torch.distributions.", "pyro."]


def declare_formulas(module: str) -> None:
    """The operations that `module`, or any module inside it, asks for are a library's formulas.

    Promotion gives those every digit, whereas it rounds a user's where the user's code would.
    """
    _formulas.append(f"{module}.")


def holds_formulas(module: str) -> bool:
    return f"{module}.".startswith(tuple(_formulas))
