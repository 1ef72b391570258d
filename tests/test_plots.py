import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import pyro_coupled as pc
from pyro_coupled import plots
from pyro_coupled.estimator.runs.meeting import CoupledChains
from tests.estimator.estimates.exact import Refresh, from_draws, normals, short_run


@pytest.fixture
def ax():
    canvas = FigureCanvasAgg(Figure())
    yield canvas.figure.subplots()
    canvas.draw()


def test_survival(ax):
    assert plots.meeting_times(torch.tensor([2, 2, 3, 7]), label="kernel", ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[0, 1], [2, 1], [3, 0.5], [7, 0.25]]
    assert ax.lines[0].get_drawstyle() == "steps-pre" and ax.get_legend() is not None
    plots.meeting_times(short_run(), ax=ax)
    assert ax.lines[1].get_xdata()[-1] == short_run().meeting_times.max() - 2


def test_pairs_still_apart_are_not_dropped():
    with pytest.raises(ValueError, match="every pair"):
        plots.meeting_times(torch.tensor([2, -1]))


def test_bounds(ax):
    result = short_run()
    assert plots.tv_bound(result, ax=ax) is plots.wasserstein_bound(result, ax=ax) is ax
    (t, tv), (_, wasserstein) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(tv, result.tv_bound(t).clamp(max=1))
    np.testing.assert_allclose(wasserstein, result.wasserstein_bound(t))
    assert tv[-1] > 0 == result.tv_bound(t[-1] + 1)


@pytest.mark.filterwarnings("error")
def test_pairs_that_met_at_once(ax):
    plots.tv_bound(from_draws({"x": normals(3, 2)}), ax=ax)


def test_traces_join_at_the_meeting(ax):
    chains = pc.coupled_chains(Refresh(0.8), normals(3, 1), normals(3, 1) + 1, 80, lag=4, seed=0)
    assert plots.traces(chains, pair=1, ax=ax) is ax
    x, y, meeting = (dict(line.get_xydata()) for line in ax.lines)
    (met,) = meeting
    assert met == chains.meeting_times[1] and max(x) < 80
    assert x[met] == y[met] and x[met - 1] != y[met - 1]
    with pytest.raises(ValueError, match="coordinate"):
        plots.traces(chains, coordinate=1)


def test_chains_that_never_meet(ax):
    chains = CoupledChains(normals(6, 50, 2), normals(5, 50, 2, seed=1), 1)
    assert len(plots.traces(chains, ax=ax).lines) == 2
    assert plots.distance(chains, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[2].get_ydata(), chains.distance.mean(1))


def test_histogram_is_a_density(ax):
    result, edges = from_draws({"x": normals(50, 4)}), [-1.0, 0.0, 3.0]
    assert plots.histogram(result, "x", bins=edges, prob=0.8, ax=ax) is ax
    estimate = result.histogram("x", bins=edges)
    np.testing.assert_allclose([p.get_height() * p.get_width() for p in ax.patches], estimate.mean)
    ends = np.array(ax.collections[0].get_segments())[..., 1] * np.diff(edges)[:, None]
    np.testing.assert_allclose(ends, torch.stack(estimate.confidence_interval(0.8), 1))


def test_estimates(ax):
    result = from_draws({"a": normals(9, 2), "b": normals(9, 2, 2)})
    assert plots.estimates(result, sites=["b"], ax=ax) is ax
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["b[0]", "b[1]"]
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends, torch.stack(result.confidence_interval()["b"], 1))
    with pytest.raises(ValueError, match="sites"):
        plots.estimates(result, sites=["c"])


def test_a_new_figure_with_few_labels_for_many_coordinates():
    import matplotlib.pyplot as plt

    ax = plots.estimates(from_draws({"x": normals(5, 2, 1000)}))
    plt.close(ax.figure)
    assert len(ax.get_yticks()) <= 40
