"""Complex arithmetic and Fourier transforms on real parts, against torch's own."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import fft

from pyro_coupled.trace.passes.real_parts import with_real_parts
from tests.native.native import tape_of
from tests.trace.programs import examples, numbers


def assert_same_in_real_parts(function, x, is_real=True):
    tape = with_real_parts(tape_of(lambda x: [function(x)], x), [x])
    assert is_real != any(node.dtype and node.dtype.is_complex for node in tape.nodes)
    other = x.cos().requires_grad_()
    found, known = tape.run(other)[0], function(other)
    torch.testing.assert_close(found, known)
    weights = numbers(known.shape, 2)
    slopes = [torch.autograd.grad((y * weights).sum(), other) for y in (found, known)]
    torch.testing.assert_close(*slopes)


TRANSFORMS = [
    lambda x, n, dim, norm: torch.view_as_real(fft.rfft(x, n, dim, norm)),
    lambda x, n, dim, norm: fft.irfft(fft.rfft(x, n, dim) ** 2, n + 1, dim, norm),
    lambda x, n, dim, norm: fft.ifft(fft.fft(x, n, dim, norm) * 1j + 2, n, dim).imag,
    lambda x, n, dim, norm: fft.irfft2(fft.rfft2(x, norm=norm).conj().exp(), (n, n + 1)),
    lambda x, n, dim, norm: fft.fftn(torch.complex(x, x.sin()), norm=norm).real,
]


@examples(40)
@given(
    st.sampled_from(TRANSFORMS),
    st.one_of(st.integers(2, 70), st.sampled_from([400, 23 * 29, 1000])),
    st.sampled_from([0, -1]),
    st.sampled_from([None, "ortho", "forward"]),
)
def test_a_transform(transform, length, dim, norm):
    assert_same_in_real_parts(lambda x: transform(x, length, dim, norm), numbers((5, 6)) / 9)


@pytest.mark.parametrize(
    "function",
    [
        lambda z: (z / (z.flip(0) + 3)).abs(),
        lambda z: (1 - z).log().sum().imag + z.sqrt().real.sum(),
        lambda z: (z[:, None] * z.conj() @ torch.polar(z.real.exp(), z.imag)).angle(),
        lambda z: torch.cat([z[torch.tensor([2, 0])], torch.ones(2) * 1j]).cumsum(0).real,
        lambda z: torch.where(z.real > 0.5, 1 / z, -z).mean().imag,
    ],
)
def test_arithmetic(function):
    assert_same_in_real_parts(lambda x: function(torch.view_as_complex(x)), numbers((4, 2)))


@pytest.mark.parametrize(
    "function", [lambda x: fft.rfft(x, 1031).real, lambda x: torch.complex(x, x).tanh().real]
)
def test_what_has_no_formula_is_left_to_torch(function):
    assert_same_in_real_parts(function, numbers((4,)), is_real=False)
