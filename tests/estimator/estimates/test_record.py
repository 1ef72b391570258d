import pytest
import torch

from pyro_coupled.estimator.estimates import measures
from pyro_coupled.estimator.estimates.record import combine
from tests.estimator.estimates.exact import from_draws, normals, short_run, with_record


def test_combined_atoms_keep_their_pairs():
    record = short_run()._record
    both = combine([record, record])
    replicates = measures.integrate(both.atoms, lambda rows: rows, len(record.centre))
    torch.testing.assert_close(replicates, both.replicates)
    torch.testing.assert_close(both.sd, record.sd)
    torch.testing.assert_close(both.distances, 2 * record.distances)


def test_a_large_mean_does_not_cancel_the_sd():
    draws = normals(50, 4)
    found = from_draws({"x": 1e9 + draws}).sd["x"]
    torch.testing.assert_close(found, draws.std(correction=0), rtol=1e-6, atol=0)


def about(centre, draws):
    record = from_draws({"x": draws})._record
    return record._replace(
        centre=torch.full_like(record.centre, centre),
        squares=((draws - centre) ** 2).mean(1).sum(0, keepdim=True),
    )


def test_an_sd_lost_in_rounding_is_not_reported_as_zero():
    assert about(0.0, 1e9 + normals(50, 4)).sd.isnan().all()


def test_a_constant_has_no_spread_about_any_centre():
    record = about(0.1, 1e-17 * normals(50, 4))
    assert record.sd == 0 and not record.varies.any()


@pytest.mark.parametrize("sd", [1e-2, 2e-5])
def test_a_small_sd_about_a_timestamp_has_an_effective_sample_size(sd):
    draws = normals(400, 50)
    near, far = (from_draws({"x": mean + sd * draws}) for mean in (0.0, 1.7e9))
    far = with_record(far, replicates=1.7e9 + near._record.replicates)  # summed as a run sums them
    last_place = 2.0**-22 / float(near.replicates["x"].std())
    torch.testing.assert_close(far.n_eff["x"], near.n_eff["x"], rtol=last_place, atol=0)
    torch.testing.assert_close(far.sd["x"], near.sd["x"], rtol=last_place, atol=0)


@pytest.mark.parametrize("size", [1.0, 1.7e9])
def test_a_constant_that_wanders_by_rounding_has_none(size):
    total = (size * normals(400, 50, 30).softmax(-1)).sum(-1)
    assert total.std() > 0
    assert from_draws({"x": total}).n_eff["x"].isnan()
