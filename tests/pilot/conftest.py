import pytest
import torch

from pyro_coupled.base.randomness import seeded
from pyro_coupled.estimator.runs.compute import borrowed_process


@pytest.fixture(autouse=True)
def seeded_double_precision():
    with borrowed_process(torch.float64), seeded(0):
        yield
