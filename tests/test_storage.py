import json
import math
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.base import storage
from pyro_coupled.pilot.pilot import Pilot
from tests.estimator.runs.cases import DATA, assert_same, init_mu, location, sampler, walk
from tests.fixtures import (
    version_1,
    version_1_tuned,
    version_2,
    version_2_false_symmetry,
    version_2_reduced,
    version_3,
)

FIXTURES = Path(__file__).parent / "fixtures"
STORED = FIXTURES / "result_version_1.npz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


def test_plain_values_come_back(path):
    content = {"a": [1, 2**70, 0.1, math.inf, "é", None, True], "array": {"dict": {}}}
    storage.save(path, "thing", content | {"numpy": np.float64(2)})
    assert storage.load(path, "thing") == content | {"numpy": 2.0}
    with pytest.raises(TypeError, match="string keys"):
        storage.save(path, "thing", {"a": {1: 2}})


@pytest.mark.parametrize(
    "tensor",
    [
        torch.tensor(0.1, dtype=torch.float64),
        torch.tensor([True, False]),
        torch.zeros(0, 3),
        torch.arange(24).reshape(2, 3, 4).permute(1, 2, 0),
        torch.arange(12.0).reshape(3, 4).T[:2],
    ],
)
def test_tensors_come_back_with_their_order_in_memory(tensor, path):
    storage.save(path, "thing", {"tensor": tensor})
    found = storage.load(path, "thing")["tensor"]
    assert found.dtype == tensor.dtype and torch.equal(found, tensor)
    assert found.dim_order() == tensor.dim_order()


@pytest.mark.parametrize("keep_draws", [False, True])
def test_a_result_comes_back(keep_draws, path):
    options = {"functions": {"above": lambda sites: sites["mu"] > 0}, "keep_draws": keep_draws}
    result = sampler(walk(location), init=init_mu, **options).run(DATA)
    result.warnings.append("a doubt")
    result.save(path)
    found = pc.Result.load(path)
    assert_same(found, result)
    assert found.warnings == result.warnings and found._layout == result._layout
    assert torch.equal(found.stderr["above"], result.stderr["above"])
    assert torch.equal(found.tv_bound([0, 3]), result.tv_bound([0, 3]))


def test_a_file_cut_anywhere_is_refused(path):
    whole = STORED.read_bytes()
    for length in (*range(0, len(whole), 499), len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(pc.StorageError, match="truncated.*Restore it"):
            pc.Result.load(path)


def test_a_changed_byte_never_gives_other_numbers(path):
    tensor = torch.arange(2000.0)
    storage.save(path, "thing", {"tensor": tensor})
    whole = path.read_bytes()
    for place in (*range(200), *range(200, len(whole) - 400, 97), *range(-400, 0)):
        damaged = bytearray(whole)
        damaged[place] ^= 3
        path.write_bytes(damaged)
        try:
            assert torch.equal(storage.load(path, "thing")["tensor"], tensor)
        except pc.StorageError as error:
            assert "damaged" in str(error)


def test_a_later_version_and_another_kind_are_told_apart(path):
    with mock.patch.object(storage, "FORMAT_VERSION", 99):
        storage.save(path, "result", {})
    with pytest.raises(pc.StorageError, match="version 99.*Upgrade"):
        pc.Result.load(path)
    with pytest.raises(pc.StorageError, match="holds a checkpoint, not a result"):
        pc.Result.load(FIXTURES / "checkpoint_version_1/run.npz")
    with pytest.raises(FileNotFoundError):
        pc.Result.load(path.with_name("absent"))


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("member", ["header", "array_0"])
def test_no_pickle_is_loaded(member, tmp_path):
    header = json.dumps({"kind": "result", "version": 1, "content": {"array": "array_0"}})
    members = {"header": np.frombuffer(header.encode(), np.uint8)}
    np.savez(
        tmp_path / "file.npz", **members | {member: np.array([MakesAFolder(tmp_path / "ran")])}
    )
    with pytest.raises(pc.StorageError):
        pc.Result.load(tmp_path / "file.npz")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_the_old_file_stands_until_the_new_one_is_whole(failure, path):
    storage.save(path, "thing", {"age": "old"})

    def half_written(file, **arrays):
        file.write(b"PK")
        file.flush()
        assert storage.load(path, "thing") == {"age": "old"}
        raise failure

    with mock.patch.object(np, "savez", half_written), pytest.raises(failure):
        storage.save(path, "thing", {"age": "new"})
    assert storage.load(path, "thing") == {"age": "old"} and [*path.parent.iterdir()] == [path]


def test_a_missing_folder_is_explained(path):
    with pytest.raises(FileNotFoundError, match="create the folder"):
        storage.save(path / "inner", "thing", {})


def test_a_result_of_version_1_opens():
    result = pc.Result.load(STORED)
    assert [*result.mean] == ["mu", "scale", "gap", "positive"]
    assert result.mean["mu"].tolist() == pytest.approx(
        [-0.16196644669744703, 0.4333598079745652], rel=1e-12
    )
    assert float(result.stderr["scale"]) == pytest.approx(0.0998494072200198, rel=1e-12)
    assert float(result.sd["gap"]) == pytest.approx(0.9928442521024506, rel=1e-12)
    assert int(result.meeting_times.sum()) == 646
    assert (result.settings.burn_in, result.settings.horizon, result.settings.lag) == (10, 20, 10)


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    """It holds the first two of three blocks of the stored result's run."""
    shutil.copytree(FIXTURES / "checkpoint_version_1", tmp_path / "run")
    with torch.random.fork_rng():
        resumed, stored = version_1.run(tmp_path / "run"), pc.Result.load(STORED)
    assert resumed.settings.seed == stored.settings.seed and len(resumed.meeting_times) == 36
    for name, replicates in stored.replicates.items():
        assert torch.equal(resumed.replicates[name][:24], replicates[:24])


@pytest.mark.parametrize(
    "name, kernel, first_block",
    [
        ("automatic", "85% independent(1 component) or random walk(1.79); 'x' non-", 95.22576536),
        ("discrete", "random walk(3.16) + discrete Gibbs(1 block) + independent(all", 101.44009104),
        ("composed", "HMC(2 steps of 0.686) + Langevin(1.49) + discrete Gibbs(1 bl", 100.70130772),
    ],
)
def test_the_tuning_in_a_checkpoint_of_version_1_is_taken_over(
    name, kernel, first_block, tmp_path, monkeypatch
):
    monkeypatch.delattr(Pilot, "tune")
    shutil.copytree(FIXTURES / f"checkpoint_version_1_{name}", tmp_path / "run")
    result = version_1_tuned.run(name, tmp_path / "run")
    assert result.settings.kernel.startswith(kernel) and result.settings.horizon == 32
    assert float(result.replicates["x"][:100].sum()) == pytest.approx(first_block, rel=1e-9)
    fresh = result.replicates["x"][100:]
    assert len(fresh) == 100 and abs(fresh.mean() - 1) < 4.5 * fresh.std() / 10


def test_a_result_of_version_2_opens_whole():
    result = pc.Result.load(FIXTURES / "result_version_2.npz")
    assert result.settings.control_variates and result.settings.num_pairs == 293
    assert float(result.mean["log_scale"]) == pytest.approx(1.0000113407335567, rel=1e-12)
    assert float(result.stderr["log_scale"]) == pytest.approx(2.343272127744735e-05, rel=1e-9)
    plain = result.estimate("log_scale")
    assert abs(plain.mean - 1) < 4.5 * plain.stderr < 0.2


def test_a_checkpoint_of_version_2_resumes(tmp_path, monkeypatch):
    monkeypatch.delattr(Pilot, "tune")
    shutil.copytree(FIXTURES / "checkpoint_version_2", tmp_path / "run")
    result = version_2.run(tmp_path / "run")
    assert result.settings.kernel.endswith("rescaled") and result.settings.num_pairs == 293
    assert abs(result.mean["log_scale"] - 1) < 4.5 * result.stderr["log_scale"] < 1e-3


def test_a_result_with_a_bounded_sample_opens_whole():
    result = pc.Result.load(FIXTURES / "result_version_2_labelled.npz")
    assert result.settings.symmetric_sites == ("centre",)
    assert len(result.get_samples(sites=["size"])["size"]) == 3744
    assert float(result.mean["size"]) == pytest.approx(0.7935928119426907, rel=1e-12)
    assert float(result.quantile("size", 0.5)) == pytest.approx(0.6653155774016287, rel=1e-12)


@pytest.mark.parametrize(
    "name, words, site, exact",
    [
        ("labelled", ["10 discrete values summed out"], "size", math.sqrt(2 / math.pi)),
        ("skewed", ["HMC"], "x", version_2_reduced.SHAPES),
    ],
)
def test_a_checkpoint_resumes_with_all_that_its_pilot_chose(
    name, words, site, exact, tmp_path, monkeypatch
):
    monkeypatch.delattr(Pilot, "tune")
    shutil.copytree(FIXTURES / f"checkpoint_version_2_{name}", tmp_path / "run")
    result = version_2_reduced.run(getattr(version_2_reduced, name), tmp_path / "run")
    assert all(word in result.settings.kernel for word in words)
    assert ((result.mean[site] - exact).abs() < 4.5 * result.stderr[site]).all()
    assert len(result.get_samples(sites=[site])[site]) > 2000
    # The manifest has gained the decision to add pairs, and is still of its own version.
    assert_same(version_2_reduced.run(getattr(version_2_reduced, name), tmp_path / "run"), result)


def test_a_checkpoint_that_took_a_false_symmetry_on_trust_says_so(tmp_path):
    shutil.copytree(FIXTURES / "checkpoint_version_2_false_symmetry", tmp_path / "run")
    with pytest.warns(pc.ReliabilityWarning, match="labels to be interchangeable"):
        version_2_false_symmetry.run(tmp_path / "run")


def test_a_result_of_version_3_opens_whole():
    result = pc.Result.load(FIXTURES / "result_version_3.npz")
    assert result.settings.control_variates and result.settings.symmetric_sites == ("x",)
    assert float(result.mean["level"]) == pytest.approx(1.0032758729375273, rel=1e-12)
    assert float(result.stderr["level"]) == pytest.approx(0.00397995778377472, rel=1e-9)


@pytest.mark.parametrize("name, site, exact", [("signed", "level", 1.0), ("far", "x", 0.05)])
def test_a_checkpoint_of_version_3_resumes(name, site, exact, tmp_path, monkeypatch):
    monkeypatch.delattr(Pilot, "tune")
    shutil.copytree(FIXTURES / f"checkpoint_version_3_{name}", tmp_path / "run")
    result = version_3.run(getattr(version_3, name), tmp_path / "run")
    assert abs(result.mean[site] - exact) < 4.5 * result.stderr[site] < 0.05


def test_saving_follows_a_link_and_keeps_the_mode(tmp_path):
    real, link = tmp_path / "real.npz", tmp_path / "link.npz"
    storage.save(real, "thing", {"n": 1})
    real.chmod(0o600)
    link.symlink_to(real)
    storage.save(link, "thing", {"n": 2})
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    assert storage.load(real, "thing") == {"n": 2}
