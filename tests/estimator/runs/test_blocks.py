import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.base.randomness import derive_seed
from pyro_coupled.estimator.runs import blocks, memory
from pyro_coupled.native.program import Program
from pyro_coupled.pilot.pilot import Pilot
from tests.estimator.runs.cases import DATA, Refresh, assert_same, init_x, location, sampler


@pytest.mark.parametrize("num_pairs", [2, 3, 1000, 16_385, 1_000_003])
def test_blocks_share_out_every_pair_evenly_with_their_own_seeds(num_pairs):
    run = sampler(Refresh(), init=init_x)
    run.run()
    found = blocks.divide(run._last[0], num_pairs, 0)
    numbers, sizes, seeds = zip(*found, strict=True)
    assert sum(sizes) == num_pairs and 0 < min(sizes) >= max(sizes) - 1
    assert numbers == tuple(range(len(found))) and len(set(seeds)) == len(found)


def test_a_failure_to_compile_does_not_change_the_block_that_met_it(monkeypatch):
    def fail_midway(*_):
        torch.rand(3)
        raise OSError("no compiler")

    monkeypatch.setattr(Program, "compiled", fail_midway)
    with pytest.warns(pc.PerformanceWarning, match="no compiler"):
        result = sampler(Refresh(), init=init_x, jit_compile=True).run()
    assert_same(result, sampler(Refresh(), init=init_x, jit_compile=False).run())


def test_the_seeds_of_many_blocks_differ_in_the_bits_that_torch_reads():
    assert len({derive_seed(0, "block", i) % 2**32 for i in range(200_000)}) == 200_000


@pytest.mark.parametrize(
    "options, remedy",
    [
        ({"num_pairs": 10**13}, "fewer pairs"),
        ({"num_pairs": 10**4, "horizon": 10**10, "keep_draws": True}, "keep_draws off"),
    ],
)
def test_what_cannot_fit_is_refused_before_the_pilot(options, remedy, monkeypatch):
    monkeypatch.delattr(Pilot, "tune")
    with pytest.raises(MemoryError, match=rf"need [\d,.]+ GiB.*has [\d,.]+ GiB.*{remedy}"):
        pc.UnbiasedMCMC(location, disable_progbar=True, **options).run(DATA)


def test_a_precision_that_cannot_fit_is_refused_before_the_pairs():
    with pytest.raises(MemoryError, match="coarser precision"):
        sampler(Refresh(), init=init_x, num_pairs=None, precision=1e-7).run()


def limit_address_space(monkeypatch, size):
    resource = pytest.importorskip("resource")
    limits = {resource.RLIMIT_AS: size, resource.RLIMIT_DATA: resource.RLIM_INFINITY}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits[kind],) * 2)


def test_naming_fewer_sites_is_a_remedy(monkeypatch):
    limit_address_space(monkeypatch, 50_000)
    options = {
        "init": lambda n: {"x": torch.randn(n, 100)},
        "functions": {"f": lambda s: s["x"][0]},
    }
    with pytest.raises(MemoryError, match=r"sites=\["):
        sampler(Refresh(), **options).run()
    assert [*sampler(Refresh(), sites=[], **options).run().mean] == ["f"]


@pytest.mark.parametrize(
    "line, files",
    [
        ("0::/job/step", {"job/memory.max": "1000\n", "job/step/memory.max": "max\n"}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "1000\n"}),
        ("0::/", {"memory.max": "1000\n"}),
    ],
)
def test_the_limit_of_a_container_or_batch_job_counts(line, files, tmp_path):
    for name, text in (files | {"membership": f"3:cpu:/other\n{line}\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.available_bytes(tmp_path / "membership", tmp_path) == 1000


def test_a_limit_on_the_address_space_counts(monkeypatch):
    limit_address_space(monkeypatch, 2**30)
    with pytest.raises(MemoryError, match="has 1.0 GiB"):
        sampler(Refresh(), init=init_x, num_pairs=30_000_000).run()
