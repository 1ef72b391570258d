"""What promotion and the guard against noise come to, for a function that has no tape."""

from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...base.torch_internals import is_batched
from ...trace.analyses.noise import discount, noise_in
from ...trace.unpromoted import Intermediates, Mending
from .one_chain import Names, OneChain, is_outside_domain

Outputs = dict[str, Tensor]


@dataclass(frozen=True)
class _Mended:
    function: OneChain

    def __call__(self, continuous: Tensor, discrete: Tensor, names: Names) -> Outputs:
        with Mending():
            return self.function.call(continuous, discrete, names)


@dataclass(frozen=True)
class _Guarded:
    function: OneChain

    def with_noise(self, continuous: Tensor, discrete: Tensor, names: Names) -> Outputs:
        def watched(point: Tensor) -> tuple[Outputs, Tensor]:
            with Intermediates() as seen:
                outputs = self.function.call(point, discrete, names)
            return outputs, noise_in(outputs["log_p"], seen.values)

        if is_batched(continuous):  # where only `torch.func` can begin a derivative
            outputs, _, noise = torch.func.vjp(watched, continuous, has_aux=True)  # type: ignore[misc]
        else:
            with torch.enable_grad():
                own = (
                    continuous if continuous.requires_grad else continuous.clone().requires_grad_()
                )
                outputs, noise = watched(own)
        return outputs | {"noise": noise.detach()}

    def __call__(self, continuous: Tensor, discrete: Tensor, names: Names) -> Outputs:
        outputs = self.with_noise(continuous, discrete, names)
        return outputs | {"log_p": outputs["log_p"] - discount(outputs["noise"])}


def _meets_an_epsilon(function: OneChain, point: Tensor) -> bool:
    with torch.no_grad(), Mending() as mode:
        try:
            function(point.clone(), ("log_p",))
        except Exception as error:
            if not is_outside_domain(error):
                raise
    return mode.has_lowered


def without_tape(function: OneChain, points: Tensor) -> OneChain:
    """Watching every operation slows a loop, so epsilons are mended only if some are met."""
    while isinstance(function.call, _Mended | _Guarded):
        function = replace(function, call=function.call.function.call)
    if function.may_be_mended and any(_meets_an_epsilon(function, point) for point in points):
        function = replace(function, call=_Mended(function))
    return replace(function, call=_Guarded(function)) if function.is_guarded else function


def looped_noise(function: OneChain, points: Tensor) -> Tensor:
    """Zero where it cannot be measured, as outside the domain or without autograd."""
    guarded = function.call if isinstance(function.call, _Guarded) else _Guarded(function)
    noise = torch.zeros_like(points[:, 0])
    for row, point in enumerate(points):
        with suppress(Exception):  # any fault of the user's shows in a plain run
            parts = point.clone().tensor_split([function.num_continuous])
            noise[row] = guarded.with_noise(parts[0], parts[1], ("log_p",))["noise"]
    return noise
