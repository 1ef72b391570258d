import copy
import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, Predictive
from pyro.infer.mcmc import StreamingMCMC
from pyro.ops.indexing import Vindex
from pyro.ops.streaming import CountMeanVarianceStats, StatsOfDict

import pyro_coupled as pc
from pyro_coupled.base.randomness import seeded
from tests.model.targets.reference import target_of
from tests.pilot.answers import assert_mean, estimate

LEVELS = torch.tensor([-1.5, 0.25, 2.5])
LOOKUPS = {
    "index": lambda z: LEVELS[z],
    "shifted": lambda z: LEVELS.flip(0)[2 - z],
    "vindex": lambda z: Vindex(LEVELS)[..., z],
    "list": lambda z: [*LEVELS][z],
    "gather": lambda z: LEVELS.gather(0, z[None])[0],
    "one hot": lambda z: torch.nn.functional.one_hot(z, 3).float() @ LEVELS,
}


def model(lookup=LOOKUPS["index"]):
    z = pyro.sample("z", dist.Categorical(torch.ones(3)))
    pyro.sample("x", dist.Normal(pyro.deterministic("level", lookup(z)), 2.0))


@pytest.fixture(scope="module")
def mcmc():
    with seeded(0):
        mcmc = MCMC(pc.CoupledMH(model), num_samples=40, warmup_steps=5, disable_progbar=True)
        mcmc.run()
    return mcmc


@pytest.mark.parametrize("name", LOOKUPS)
def test_predictive_can_index_with_a_categorical_site(mcmc, name):
    samples = mcmc.get_samples()
    levels = Predictive(model, samples, return_sites=["level"])(LOOKUPS[name])["level"]
    assert len(levels.unique()) == 3 and torch.equal(levels.flatten(), LEVELS[samples["z"].long()])


def test_they_are_still_floats_for_everything_else(mcmc, capsys):
    z, file = mcmc.get_samples()["z"], io.BytesIO()
    plain = torch.tensor(z.tolist())
    assert type(mcmc.get_samples()["x"]) is type(z + 0.5) is torch.Tensor
    assert f"{z[0]:.1f} {z.mean():.2f} {z}" == f"{plain[0]:.1f} {plain.mean():.2f} {plain}"
    assert z.shape == plain.shape and z.max(0).values == 2 and torch.equal(copy.deepcopy(z), plain)
    mcmc.summary()
    assert f"z      {plain.mean():.2f}" in capsys.readouterr().out
    torch.save(z, file)
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=True), plain)


def test_they_may_be_the_data_of_another_run(mcmc):
    def location():
        law = dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0)
        pyro.sample("y", law, obs=z)

    z = mcmc.get_samples()["z"]
    assert target_of(location).evaluator.path_examples is None
    assert_mean(estimate(location), "mu", float(z.sum()) / 41)


def test_streaming_statistics_take_them():
    statistics = StatsOfDict(default=CountMeanVarianceStats)
    options = {"warmup_steps": 5, "statistics": statistics, "disable_progbar": True}
    with seeded(0):
        mcmc = StreamingMCMC(pc.CoupledMH(model), num_samples=40, **options)
        mcmc.run()
    assert 0 < mcmc.get_statistics(group_by_chain=False)["z"]["mean"] < 2
