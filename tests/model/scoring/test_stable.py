import pyro.distributions as dist
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_coupled.model.scoring.families import accurate
from tests.trace.programs import examples

VALUES = torch.tensor([-300, -7, -1.1, -0.02, -1e-4, 0, 3e-3, 0.2, 2.5, 40], dtype=torch.float64)


@examples(40)
@given(st.one_of(st.floats(0.4, 1.99), st.floats(0.94, 1.06)), st.floats(-0.9, 0.9), st.booleans())
def test_the_density_and_its_slope_are_pyros(stability, skew, is_symmetric):
    given = VALUES.new_tensor([stability, 0.0 if is_symmetric else skew, 1.3]).requires_grad_()
    law = dist.Stable(*given).expand(VALUES.shape)
    found, known = accurate(law).log_prob(VALUES), law.log_prob(VALUES)
    torch.testing.assert_close(found, known, rtol=1e-7, atol=1e-7)
    slopes = [torch.autograd.grad(y.sum(), given, retain_graph=True)[0] for y in (found, known)]
    torch.testing.assert_close(*slopes, rtol=1e-5, atol=1e-5)
