import pyro
import pytest

from pyro_coupled.base.randomness import seeded


@pytest.fixture(autouse=True)
def _own_params_and_seed():
    with pyro.get_param_store().scope(), seeded(0):
        yield
