"""Optional dependencies, imported only when they are used."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:  # it is installed but broken, which its own error explains
            raise
        raise ModuleNotFoundError(
            f'This needs {package}. In a clone of pyro_coupled, run: pip install ".[{extra}]"',
            name=package,
        ) from None
    return importlib.import_module(module)
