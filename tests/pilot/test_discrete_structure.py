"""Sums, conditional means, relaxed counts and symmetries, each against an exact answer."""

import itertools
import math
from dataclasses import replace
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.model.targets.reduced import counts
from pyro_coupled.model.targets.symmetries import Symmetry
from tests.estimator.runs.cases import assert_same
from tests.pilot.answers import Z_LIMIT, assert_mean, estimate

Y = torch.tensor([-0.3, 0.4, 2.2, 3.1, 2.6, 0.2, -0.8, 0.1, 2.9, 1.3], dtype=torch.float64)
STAY = torch.tensor([[0.8, 0.2], [0.3, 0.7]], dtype=torch.float64)


def hidden_markov():
    gap, state = pyro.sample("gap", dist.Gamma(Y.new_tensor(6.0), 2.0)), 0
    for t in pyro.markov(range(len(Y))):
        state = pyro.sample(f"z_{t}", dist.Categorical(STAY[state]))
        pyro.sample(f"y_{t}", dist.Normal(gap * state, 1.0), obs=Y[t])


def exact_hidden_markov():
    paths = torch.tensor([*itertools.product((0, 1), repeat=len(Y))])
    gaps = torch.linspace(0.01, 9, 600).double()
    before = torch.nn.functional.pad(paths[:, :-1], (1, 0))
    logs = dist.Normal(gaps[:, None, None] * paths, 1.0).log_prob(Y) + STAY[before, paths].log()
    weights = (logs.sum(2) + 5 * gaps.log()[:, None] - 2 * gaps[:, None]).flatten().softmax(0)
    weights = weights.view(len(gaps), -1)
    changes = (paths != before).sum(1).double()
    return weights.sum(1) @ gaps, weights.sum(0) @ paths.double(), weights.sum(0) @ changes


def test_a_markov_chain_is_summed_out(tmp_path):
    def changes(sites):
        path = torch.stack([0 * sites["z_0"], *(sites[f"z_{t}"] for t in range(len(Y)))])
        return path.diff().abs().sum()

    options = {"functions": {"changes": changes}, "keep_draws": True, "checkpoint": tmp_path}
    result, (gap, states, count) = estimate(hidden_markov, **options), exact_hidden_markov()
    assert "10 discrete values summed out" in result.settings.kernel
    assert_mean(result, "gap", gap)
    assert_mean(result, "changes", count)  # which only joint draws get right
    assert_mean(result, "z_9", states[9])
    assert result.sd["z_9"] == pytest.approx(math.sqrt(states[9] * (1 - states[9])), rel=0.02)
    assert result.get_samples(50)["z_9"].unique().tolist() == [0, 1]
    max(tmp_path.glob("block-*")).unlink()
    assert_same(estimate(hidden_markov, **options), result)


@pytest.mark.parametrize("rows", [1, 12], ids=["Gibbs", "summed"])
def test_a_value_that_no_chain_takes_has_a_mean_and_an_error(rows):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 0.5))
        pyro.sample("rare", dist.Bernoulli(1e-9 * x.exp()).expand([rows]).to_event(1))

    result = estimate(model)
    assert ("summed" in result.settings.kernel) == (rows > 1)
    sampling = result.replicates["rare"].std(0) / result.settings.num_pairs**0.5
    assert ((result.mean["rare"] - 1e-9 * math.exp(0.125)).abs() < Z_LIMIT * sampling).all()
    assert (sampling < 0.05 * result.mean["rare"]).all() and (result.stderr["rare"] > 1e-6).all()


def flocks(rate):
    """Given what was seen, the unseen of each flock are Poisson."""
    seen = (0.2 * rate + torch.arange(12.0) - 6).double()

    def model():
        chance = pyro.sample("chance", dist.Beta(seen.new_tensor(8.0), 32.0))
        mean = pyro.sample("mean", dist.Gamma(seen.new_tensor(20.0), 20.0 / rate))
        with pyro.plate("flocks", len(seen)):
            size = pyro.sample("size", dist.Poisson(mean))
            pyro.sample("seen", dist.Binomial(size, chance), obs=seen)

    chances = torch.linspace(0.01, 0.7, 4000).double()
    shape, inverse = 20 + seen.sum(), 20 / rate + len(seen) * chances
    logs = (7 + seen.sum()) * chances.log() + 31 * (-chances).log1p() - shape * inverse.log()
    return model, seen + logs.softmax(0) @ ((1 - chances) * shape / inverse)


@pytest.mark.parametrize("rate", [50.0, 5000.0])
def test_large_counts_move_with_what_they_are_tied_to(rate):
    model, exact = flocks(rate)
    result = estimate(model, keep_draws=True)
    assert "counts relaxed" in result.settings.kernel and result.settings.burn_in < 30
    assert_mean(result, "size", exact)
    sizes = result.get_samples(100)["size"]
    assert sizes.equal(sizes.round())


def test_counts_without_their_volume_would_be_caught(monkeypatch):
    monkeypatch.setattr(counts, "log_volume", lambda free: 0 * free.sum())
    model, exact = flocks(50.0)
    with pytest.raises(AssertionError, match="standard errors off"):
        assert_mean(estimate(model), "size", exact)


@pytest.mark.parametrize("slope", [0.0, 0.3, -2.0, 9.0])
def test_a_tilt_keeps_the_mass_of_its_count(slope):
    real = 7 + torch.linspace(-0.4999, 0.4999, 4001).double()[:, None]
    cosh = (1 + real**2).sqrt()
    tilt = counts.log_tilt(real.asinh(), slope * cosh + real / cosh)
    assert tilt.exp().mean() == pytest.approx(1, abs=1e-3)


CLUSTERS = torch.tensor([-9.0, -3, 3, 9], dtype=torch.float64)
SIZES = torch.tensor([3, 5, 4, 8])
POINTS = CLUSTERS.repeat_interleave(SIZES)


def mixture():
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones_like(CLUSTERS)))
    centre = pyro.sample("centre", dist.Normal(0 * CLUSTERS, 10.0).to_event(1))
    with pyro.plate("rows", len(POINTS)):
        label = pyro.sample("label", dist.Categorical(weights))
        pyro.sample("y", dist.Normal(centre[label], 0.4), obs=POINTS)


def test_labels_are_no_modes_and_the_summary_says_so(capsys, tmp_path):
    result = estimate(mixture, functions={"sorted": lambda s: s["centre"].sort().values})
    centres = CLUSTERS * SIZES / (SIZES + 0.4**2 / 100)
    assert_mean(result, "sorted", centres)
    assert_mean(result, "centre", centres.mean())
    assert_mean(result, "weights", 0.25)
    assert_mean(result, "label", 1.5)
    result.save(tmp_path / "result.npz")
    pc.Result.load(tmp_path / "result.npz").summary()
    text = " ".join(capsys.readouterr().out.split())
    assert "'weights', 'centre' are interchangeable" in text and ".sort()" in text


def squares(prior_mean):
    def model():
        x = pyro.sample("x", dist.Normal(Y.new_full((5,), prior_mean), 2.0).to_event(1))
        pyro.sample("y", dist.Normal(x * x, 0.4).to_event(1), obs=3 + Y[:5])

    return model


def exact_squares(prior_mean, power):
    grid = torch.linspace(-5, 5, 8001).double()[:, None]
    logs = -(((grid - prior_mean) / 2) ** 2) / 2 - ((grid**2 - 3 - Y[:5]) / 0.4) ** 2 / 2
    return (logs.softmax(0) * grid**power).sum(0)


def test_each_sign_may_flip():
    result = estimate(squares(0.0), functions={"square": lambda s: s["x"] ** 2})
    assert result.settings.symmetric_sites == ("x",)
    assert_mean(result, "x", 0.0)
    assert_mean(result, "square", exact_squares(0.0, 2))


def test_a_symmetry_that_a_prior_breaks_is_not_used():
    def model():
        x = pyro.sample("x", dist.Normal(Y.new_tensor(0.1), 2.0))
        pyro.sample("y", dist.Normal(x * x, 0.4), obs=3 + Y[0])

    result = estimate(model, precision=0.005)
    assert result.settings.symmetric_sites == ()
    assert_mean(result, "x", exact_squares(0.1, 1)[0])
    assert result.mean["x"] > Z_LIMIT * result.stderr["x"]


def by_name():
    centre = torch.stack([pyro.sample(f"centre {k}", dist.Normal(0.0, 10.0)) for k in range(4)])
    with pyro.plate("rows", len(POINTS)):
        label = pyro.sample("label", dist.Categorical(torch.ones(4)))
        pyro.sample("y", dist.Normal(centre[label], 0.4), obs=POINTS)


def test_labels_may_be_in_the_names_of_sites():
    result = estimate(by_name)
    assert len(result.settings.symmetric_sites) == 4
    assert_mean(result, "centre 2", (CLUSTERS * SIZES / (SIZES + 0.4**2 / 100)).mean())


LEANINGS, COUNTS = CLUSTERS.new_tensor([-8.0, 0, 3, 9]), CLUSTERS.new_tensor([1.0, 2, 1, 3])


def leaning_mixture():
    weights = pyro.sample("weights", dist.Dirichlet(COUNTS))
    centre = pyro.sample("centre", dist.Normal(LEANINGS, 10.0).to_event(1))
    law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(centre, 0.4))
    pyro.sample("y", law.expand([len(POINTS)]).to_event(1), obs=POINTS)


def exact_leaning_mixture():
    """The clusters are far apart, so each labelling is a conjugate model."""
    orders = torch.tensor([*itertools.permutations(range(4))])
    sizes, means = SIZES[orders].double(), CLUSTERS[orders]
    evidence = dist.Normal(LEANINGS, (100 + 0.4**2 / sizes).sqrt()).log_prob(means)
    chances = (evidence + (COUNTS + sizes).lgamma()).sum(1).softmax(0)
    centres = (means * sizes / 0.4**2 + LEANINGS / 100) / (sizes / 0.4**2 + 1 / 100)
    return chances @ centres, chances @ (COUNTS + sizes) / (COUNTS + SIZES).sum()


def test_labellings_that_a_prior_tells_apart_are_weighed():
    result, (centres, weights) = estimate(leaning_mixture), exact_leaning_mixture()
    assert result.settings.symmetric_sites == ("weights", "centre")
    assert_mean(result, "centre", centres)
    assert_mean(result, "weights", weights)


def with_one_label_apart(extra):
    """Near the mode, neighbouring labels swap freely. Only the far cluster tells label 0 apart."""

    def model():
        centre = pyro.sample("centre", dist.Normal(CLUSTERS.new_zeros(4), 10.0).to_event(1))
        law = dist.MixtureSameFamily(dist.Categorical(torch.ones(4)), dist.Normal(centre, 0.4))
        pyro.sample("y", law.expand([len(POINTS)]).to_event(1), obs=POINTS)
        pyro.factor("apart", torch.where(centre[0] > CLUSTERS[-2:].mean(), extra, 0.0))

    centres = CLUSTERS * SIZES / (SIZES + 0.4**2 / 100)
    first = CLUSTERS.new_tensor([0, 0, 0, extra]).softmax(0) @ centres
    return model, torch.cat([first[None], ((centres.sum() - first) / 3).expand(3)]), centres.mean()


@pytest.mark.parametrize("extra", [-math.inf, -1.0])
def test_a_symmetry_that_holds_only_near_the_mode_is_folded_and_still_right(extra):
    model, exact, if_symmetric = with_one_label_apart(extra)
    result = estimate(model)
    assert result.settings.symmetric_sites == ("centre",)
    assert_mean(result, "centre", exact)
    assert (result.mean["centre"][0] - if_symmetric).abs() > Z_LIMIT * result.stderr["centre"][0]


def test_one_chance_copy_among_many_modes_is_no_symmetry():
    heights = Y.new_tensor([0.0, -3.0, -1.0, -2.0, -0.5])
    centres = Y.new_tensor([[0.1, 6], [6, 0.1], [-9, 3], [12, -7], [-4, -14]])

    def model():
        law = dist.Independent(dist.Normal(centres, 0.3), 1)
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(logits=heights), law))

    result = estimate(model)
    assert result.settings.symmetric_sites == ()
    assert_mean(result, "x", heights.softmax(0) @ centres)


def three_labels(permutes, flips):
    """Columns 0 to 2 and 3 to 5 are by label, and 6 and 7 are a simplex."""
    rows = torch.arange(6).view(2, 3)
    permuted = [rows, torch.tensor([[6, 7]])] if permutes else []
    return Symmetry(3, [], permuted, rows if flips else None, True, rows, torch.tensor([0.7, -2]))


@pytest.mark.parametrize("permutes, flips", [(True, False), (False, True), (True, True)])
def test_the_labellings_share_a_point_and_its_weight_between_them(permutes, flips):
    symmetry, point = three_labels(permutes, flips), torch.randn(8)
    codes = torch.cartesian_prod(*(torch.arange(float(n)) for n in symmetry.code_sizes))
    images = [symmetry.applied(point, symmetry.decoded(code)) for code in codes]
    assert len(torch.stack(images).unique(dim=0)) == len(codes)
    assert sum(symmetry.log_weight(image).exp() for image in images) == pytest.approx(1)
    for code, image in zip(codes, images, strict=True):
        best, other = symmetry.preferred(point, code)
        torch.testing.assert_close(symmetry.applied(best, symmetry.decoded(other)), image)
        move = partial(symmetry.applied, change=symmetry.decoded(code))
        assert torch.func.jacrev(move)(point).det().abs() == pytest.approx(1)


@pytest.mark.parametrize("permutes, flips", [(True, False), (False, True), (True, True)])
def test_lots_draw_every_labelling_alike_and_follow_a_change_of_it(permutes, flips):
    tracked, point = three_labels(permutes, flips), torch.randn(8)
    symmetry = replace(tracked, is_tracked=False, has_lots=True)
    lots = torch.randn(20_000, symmetry.num_lots)
    images = torch.vmap(lambda own: symmetry.applied(point, symmetry.by_lots(own)))(lots)
    counts = images.round(decimals=6).unique(dim=0, return_counts=True)[1]
    expected = len(lots) / math.prod(tracked.code_sizes)
    assert ((counts - expected).abs() < Z_LIMIT * expected**0.5).all()
    for own, image in zip(lots[:20], images, strict=False):
        best, other = symmetry.preferred(point, own)
        torch.testing.assert_close(symmetry.applied(best, symmetry.by_lots(other)), image)
        torch.testing.assert_close(other.square().sum(), own.square().sum())
    idle = symmetry.by_lots(symmetry.idle_lots(point))
    torch.testing.assert_close(symmetry.applied(point, idle), point)


def test_a_categorical_count_moves_with_its_detection_rate():
    seen = Y.new_tensor([61.0, 55, 70, 58])

    def model():
        size = pyro.sample("unseen", dist.Categorical(torch.ones(300))) + 70
        chance = pyro.sample("chance", dist.Beta(4.0, 6.0))
        pyro.sample("seen", dist.Binomial(size, chance).expand([4]).to_event(1), obs=seen)

    sizes, result = torch.arange(70.0, 370), estimate(model)
    ways = (sizes[:, None] + 1).lgamma() - (sizes[:, None] - seen + 1).lgamma()
    logs = ways.sum(1) + (6 + 4 * sizes - seen.sum()).lgamma() - (10 + 4 * sizes).lgamma()
    assert "counts relaxed" in result.settings.kernel
    assert_mean(result, "unseen", logs.softmax(0) @ sizes - 70)


def test_a_rare_label_is_no_reason_for_a_warning():
    def model():
        level = pyro.sample("level", dist.Normal(Y.new_tensor([-3.0, 0, 3]), 0.5).to_event(1))
        noise = pyro.sample("noise", dist.LogNormal(-0.5, 0.3))
        with pyro.plate("rows", 30):
            label = pyro.sample("label", dist.Categorical(torch.ones(3)))
            pyro.sample("y", dist.Normal(level[label], noise), obs=torch.linspace(-5, 5, 30))

    assert estimate(model).warnings == []


def test_a_weak_anchor_leaves_two_signs_that_are_weighed_in_many_dimensions():
    """Given the loadings the scores are Gaussian, so two coordinates are left to integrate."""
    rows, noise = 120, 0.5
    y = torch.randn(rows, 1) * torch.tensor([1.0, 0.04]) + noise * torch.randn(rows, 2)

    def model():
        free = pyro.sample("free", dist.Normal(0.0, 1.0))
        loadings = torch.stack([free, pyro.sample("anchor", dist.Exponential(1.0))])
        scores = pyro.sample("scores", dist.Normal(0.0, 1.0).expand([rows, 1]).to_event(2))
        pyro.sample("y", dist.Normal(scores * loadings, noise).to_event(2), obs=y)

    grid = torch.cartesian_prod(torch.linspace(-2, 2, 400), (torch.arange(300) + 0.5) / 600)
    sizes = noise**2 + grid.square().sum(1)
    fit = ((grid @ (y.T @ y)) * grid).sum(1) / sizes / noise**2 - rows * sizes.log()
    free, anchor = (fit / 2 - grid[:, 0] ** 2 / 2 - grid[:, 1]).softmax(0) @ grid
    result = estimate(model, sites=["free", "anchor"])
    assert abs(free) < 0.9  # which either mode alone would exceed
    assert_mean(result, "free", free)
    assert_mean(result, "anchor", anchor)


@pytest.mark.parametrize("seed", range(3))
def test_a_symmetry_of_one_mode_alone_loses_no_other(seed):
    def model():
        parts = dist.Normal(
            torch.tensor([[0.0], [5.0]]).expand(2, 8), torch.tensor([[1.0], [0.03]])
        )
        shares = dist.Categorical(torch.tensor([0.6, 0.4]))
        pyro.sample("x", dist.MixtureSameFamily(shares, parts.to_event(1)))

    result = pc.UnbiasedMCMC(model, precision=0.03, seed=seed, disable_progbar=True).run()
    assert result.settings.symmetric_sites == ()
    assert_mean(result, "x", 2.0)


@pytest.mark.filterwarnings("ignore:The search for modes did not finish")  # one start found it
def test_a_penalty_on_disorder_finds_its_one_labelling_in_thousands():
    places = 4.0 * torch.arange(8)

    def model():
        centre = pyro.sample("centre", dist.Normal(14.0, 1000.0).expand([8]).to_event(1))
        pyro.factor("fit", -((centre.sort().values - places) / 0.3).square().sum() / 2)
        pyro.factor("order", torch.where((centre.diff() > 0).all(), 0.0, -100.0))

    assert_mean(estimate(model), "centre", places)


def test_indicators_within_indicators_are_summed_out():
    seen = torch.zeros(20, 9)
    seen[:12] = dist.Binomial(4, 0.5).sample((12, 9)) * (torch.rand(12, 9) < 0.4)

    def model():
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        with pyro.plate("species", 20, dim=-2):
            exists = pyro.sample("exists", dist.Bernoulli(share))
            with pyro.plate("places", 9, dim=-1):
                is_there = pyro.sample("is_there", dist.Bernoulli(0.2))
                pyro.sample("seen", dist.Binomial(4, 0.5 * exists * is_there), obs=seen)

    grid, unseen = torch.linspace(0, 1, 2001), int((seen == 0).all(1).sum())
    missed = (0.8 + 0.2 * 0.5**4) ** 9
    weights = grid ** (21 - unseen) * (1 - grid) * (1 - grid + grid * missed) ** unseen
    result = estimate(model)
    assert "200 discrete values summed out" in result.settings.kernel
    assert_mean(result, "share", weights @ grid / weights.sum())


@pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
def test_a_switch_that_no_slope_turns_on_is_found_within_a_sum():
    design, noise = torch.randn(20, 40, 6), 31 * torch.randn(20, 40)
    y = torch.cat([design[:1] @ torch.full((6,), 15.0) + noise[:1] / 31, noise[1:]])

    def model():
        with pyro.plate("groups", 20):
            on = pyro.sample("on", dist.Bernoulli(0.2))[:, None]
            beta = pyro.sample("beta", dist.Normal(9.0, 8.0).expand([6]).to_event(1))
            mean = on * (design * beta[:, None]).sum(2)
            pyro.sample("y", dist.Normal(mean, 31 - 30 * on).to_event(1), obs=y)

    covariance = torch.eye(40) + 64 * design @ design.mT
    on = dist.MultivariateNormal(9 * design.sum(2), covariance).log_prob(y)
    chances = (on - dist.Normal(0.0, 31.0).log_prob(y).sum(1) + math.log(0.25)).sigmoid()
    result = estimate(model)
    assert chances[0] > 0.99 and "20 discrete values summed out" in result.settings.kernel
    assert ((result.mean["on"] - chances).abs() < Z_LIMIT * result.stderr["on"]).all()
