import subprocess
import sys

import pytest

import pyro_coupled as pc
from tests.estimator.estimates.exact import from_draws, normals


def test_importing_loads_no_extra():
    extras = {"matplotlib", "pandas", "arviz", "xarray", "distributed"}
    code = f"import sys, pyro_coupled.plots; print(sorted({extras} & sys.modules.keys()))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"


@pytest.mark.parametrize(
    "package, extra, call",
    [
        ("matplotlib", "plot", pc.plots.estimates),
        ("pandas", "pandas", pc.Result.to_dataframe),
        ("arviz", "arviz", pc.to_arviz),
    ],
)
def test_a_missing_extra_names_its_command(monkeypatch, package, extra, call):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        call(from_draws({"x": normals(5, 2)}))
