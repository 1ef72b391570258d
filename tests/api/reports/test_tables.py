"""Tables of chosen sites, with the plates' labels."""

import re
from functools import cache

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_coupled as pc
from tests.estimator.runs.cases import DATA, location

Y = torch.tensor([[1.0, -1.0, 3.0], [0.0, 2.0, 4.0]])
COORDS = {"town": ["Ayr", "Bath", "Cork"], "year": [1999, 2000]}


def panel(y):
    towns, years = pyro.plate("town", 3, dim=-1), pyro.plate("year", 2, dim=-2)
    with towns:
        pyro.sample("pair", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    with towns, years:
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        pyro.deterministic("double", 2 * level)
        pyro.sample("y", dist.Normal(level, 1.0), obs=y)


@cache
def result():
    return pc.UnbiasedMCMC(panel, seed=0, disable_progbar=True).run(Y)


def test_rows_are_labelled_by_plate_and_hold_the_asked_interval():
    frame = result().to_dataframe(sites=["level"], prob=0.5, coords=COORDS)
    assert [*frame.index][::5] == ["level[1999,Ayr]", "level[2000,Cork]"] and len(frame) == 6
    lower = stats.norm(Y.flatten() / 2, 0.5**0.5).cdf(frame["25%"])
    assert abs(lower - 0.25).max() < 4.5 * (0.25 * 0.75 / result().settings.num_pairs) ** 0.5


def test_events_keep_their_numbers_and_deterministic_sites_get_labels(capsys):
    result().summary(sites=["pair", "double"], coords=COORDS)
    printed = capsys.readouterr().out
    assert "pair[Cork,1]" in printed and "double[2000,Bath]" in printed and "level[" not in printed


def test_labels_survive_saving(tmp_path):
    result().save(tmp_path / "result.npz")
    loaded = pc.Result.load(tmp_path / "result.npz")
    assert loaded.to_dataframe(coords=COORDS).equals(result().to_dataframe(coords=COORDS))


def test_an_exact_mean_has_a_readable_effective_size(capsys):
    exact = pc.UnbiasedMCMC(location, seed=0, control_variates=True, disable_progbar=True).run(DATA)
    assert exact.n_eff["mu"] > 1e6
    exact.summary()
    assert not re.search(r" \d{7}", capsys.readouterr().out)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"sites": ["levels"]}, "sites must name some of"),
        ({"coords": {"town": ["Ayr"]}}, "1 labels for plate 'town'"),
        ({"coords": {"city": []}}, "coords names 'city'"),
        ({"prob": 95}, "prob"),
    ],
)
def test_a_wrong_choice_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        result().summary(**options)


def test_the_forest_plot_shows_the_table():
    ax = pc.plots.forest(result(), sites=["level"], prob=0.8, coords=COORDS)
    frame = result().to_dataframe(sites=["level"], prob=0.8, coords=COORDS)
    assert [label.get_text() for label in ax.get_yticklabels()] == [*frame.index]
    ends = [segment[:, 0].tolist() for segment in ax.collections[0].get_segments()]
    assert ends == frame[["10%", "90%"]].to_numpy().tolist()
