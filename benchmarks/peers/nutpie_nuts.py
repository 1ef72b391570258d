"""nutpie's NUTS with its defaults and numba, by way of `nutpie_script`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ..models.catalogue import CATALOGUE
from .chain import Chain, acceptance_rate


def nutpie_nuts(name: str, python: str) -> Chain:
    """`python` has nutpie and PyMC. Its caches start empty."""
    posterior, script = CATALOGUE[name], Path(__file__).with_name("nutpie_script.py")
    with tempfile.TemporaryDirectory() as folder:
        data, output = Path(folder, "data.npz"), Path(folder, "output.npz")
        np.savez(data, *(tensor.numpy() for tensor in posterior.args()))
        arguments = posterior.model.__name__, str(acceptance_rate(name)), data, output
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        command = [python, script, *arguments]
        subprocess.run(command, env=os.environ | caches, stdout=sys.stderr, check=True)
        draws = dict(np.load(output))
    start_up, sampling = draws.pop("seconds")
    return Chain.of(draws, start_up, sampling)
