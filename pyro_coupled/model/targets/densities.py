"""Targets given directly as a density: a `log_prob`, a `potential_fn`, or a noisy estimate."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...base.layout import Layout
from ...base.randomness import seeded
from ...base.torch_internals import writes_to
from ...native.session import running_on
from ...trace.batching.cost import Cost, elementwise_cost, tape_cost
from ...trace.recording.recorder import record
from ...trace.recording.untraceable import Untraceable
from ..evaluation.audited import Audited
from ..evaluation.evaluators import Evaluator, Looped, with_gradient
from ..evaluation.native import audit_compiled
from ..evaluation.one_chain import Names, OneChain, is_outside_domain
from ..evaluation.traced import Traced
from ..evaluation.untaped import looped_noise
from ..scoring.terms import trace_warnings_off
from .spread import Spread
from .target import State, Target, zero_if_undefined

_WIDE, _NUMBERS = 1000, 2**23


def _around(points: Tensor) -> Tensor:
    offsets = torch.arange(points.shape[1]).to(points).add(1).sin()
    return torch.cat([points, points[:1] + 0.1 * offsets, points[:1] - 0.2 * offsets])


class _Direct(Evaluator):
    """A `log_prob` that is already batched."""

    method = "direct"
    can_compile = True

    def __init__(self, log_prob: Callable[[Tensor], Tensor], example: Tensor) -> None:
        self._log_prob, self.examples = log_prob, example

    def _checked(self, points: Tensor, _: Names) -> list[Tensor]:
        writes = writes_to(points)
        log_p = self._log_prob(points)
        if writes_to(points) != writes:
            raise ValueError(
                "log_prob must not change its argument. Write `x = x - a` for `x -= a`."
            )
        if not isinstance(log_p, Tensor) or log_p.shape != points.shape[:-1]:
            found = [*log_p.shape] if isinstance(log_p, Tensor) else type(log_p).__name__
            raise ValueError(
                f"log_prob must map [..., d] to [...], but it gave {found} for "
                f"{[*points.shape]}. Sum over the last dimension only."
            )
        return [log_p.to(points.dtype)]

    def _single(self, point: Tensor, _: Tensor, names: Names) -> dict[str, Tensor]:
        return {"log_p": self._checked(point[None], names)[0][0]}

    @property
    def one_chain(self) -> OneChain:
        return OneChain(self._single, {"log_p": ()}, self.examples.shape[1])

    def _audited(self, subject: str | None) -> Audited:
        return Audited(self.one_chain, _around(self.examples), subject)

    @cached_property
    def chain_by_chain(self) -> Audited:
        return self._audited("log_prob")

    def fingerprint(self, point: Tensor) -> bytes:
        return Looped(self.one_chain).fingerprint(point)

    def traced(self) -> Traced | None:
        """Recorded anew for each engine, since what `log_prob` closes over may have changed."""
        try:
            with seeded(0):
                return self._audited(None).recording
        except Exception:  # any fault of the user's shows in the next plain call
            return None

    def evaluate(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        try:
            return with_gradient(self._checked, points, names, points.shape[1])
        except Exception as error:
            if not is_outside_domain(error):
                raise
        return self.chain_by_chain(points, names)

    def chunk(self, names: Names, device: torch.device) -> int:
        """A `log_prob` may hide a large data set behind each row."""
        return max(1, _NUMBERS // self._work.width) if self._work.width > _WIDE else sys.maxsize

    @cached_property
    def _work(self) -> Cost:
        """Counted from one recorded call, where it can be recorded."""
        try:
            tape = record(lambda points: self._checked(points, ()), [self.examples[:1]])
        except (Untraceable, Exception):  # any fault of the user's shows in the next plain call
            return elementwise_cost(30, 4 * self.examples.shape[1])
        return tape_cost(tape)

    def plain_cost(self, names: Names) -> Cost:
        return self._work * (3 if "grad" in names else 1)


class _Unconstrained(Target):
    def __init__(self, layout: Layout, points: Tensor) -> None:
        self.coordinates = self.sites = layout
        self.latent, self.num_continuous, self.probes = [*layout.shapes], layout.size, points[:4]

    def spread(self) -> Spread:
        return Spread.flat(self.dim, self.probes)


class LogProbTarget(_Unconstrained):
    def __init__(self, log_prob: Callable[[Tensor], Tensor], points: Tensor) -> None:
        super().__init__(Layout.of({"x": points[0]}), points)
        self.evaluator = _Direct(log_prob, self.probes)

    def guard(self) -> None:
        if isinstance(self.evaluator, _Direct):
            self.evaluator = self.evaluator.chain_by_chain
        super().guard()

    def noise(self, points: Tensor) -> Tensor:
        if isinstance(self.evaluator, _Direct):
            traced = self.evaluator.traced()
            return (
                traced.noise(points) if traced else looped_noise(self.evaluator.one_chain, points)
            )
        return super().noise(points)

    def audit(self, points: Tensor) -> None:
        with running_on(None):
            together = self.log_p(points)
            apart = torch.cat([self.log_p(point[None]) for point in points])
        if not torch.allclose(together, apart, 1e-3, 1e-3):
            raise ValueError(
                "log_prob gives a point another value in a batch than alone. It must draw no "
                "random numbers, and reduce over the last dimension only, as `x.sum(-1)` does."
            )
        audit_compiled(self.evaluator, points)


class OpaqueTarget(LogProbTarget):
    """The place of a density for a user's own kernel, which keeps its target to itself."""

    def __init__(self, points: Tensor) -> None:
        super().__init__(_flat, points)


def _flat(points: Tensor) -> Tensor:
    return torch.zeros_like(points[..., 0])


class PotentialTarget(_Unconstrained):
    """Pyro's `potential_fn`: minus the log density of one chain's dict of tensors."""

    def __init__(self, potential_fn: Callable[..., Tensor], layout: Layout, points: Tensor) -> None:
        super().__init__(layout, points)
        self._potential_fn = potential_fn
        function = OneChain(self._density, {"log_p": ()}, layout.size, may_be_mended=True)
        self.evaluator: Audited = Audited(function, _around(points[:2]), "potential_fn")

    def _density(self, point: Tensor, _: Tensor, __: Names) -> dict[str, Tensor]:
        with trace_warnings_off():
            energy = torch.as_tensor(self._potential_fn(self.coordinates.restore(point.clone())))
        if energy.numel() != 1:
            raise ValueError(f"potential_fn must return a scalar, got shape {[*energy.shape]}")
        return {"log_p": -energy.reshape(()).to(point)}

    def audit(self, points: Tensor) -> None:
        self.evaluator.audit(points)


class EstimatedTarget(Target):
    """A prior times a non-negative unbiased estimate of the likelihood, drawn at each call."""

    noisy = True

    def __init__(self, prior: Target, log_estimate: Callable[[Mapping[str, Tensor]], Any]) -> None:
        vars(self).update({k: v for k, v in vars(prior).items() if k != "has_gradient"})
        self._prior, self._log_estimate = prior, log_estimate
        self.separate_values = prior.separate_values

    def state(self, position: Tensor, grad: bool = False) -> State:
        state = self._prior.state(position)
        rows = state.log_p.isfinite().nonzero()[:, 0]  # the estimator never sees impossible values
        if len(rows) == 0:
            return state
        estimate = self._log_estimate(self.sites.restore(state.sites[rows]))
        if not isinstance(estimate, Tensor) or estimate.shape != rows.shape:
            found = [*estimate.shape] if isinstance(estimate, Tensor) else type(estimate).__name__
            raise ValueError(
                f"log_likelihood must give one estimate per chain, shape {[len(rows)]}, got {found}"
            )
        log_p = state.log_p.index_add(0, rows, estimate.detach().to(state.log_p))
        return state._replace(log_p=zero_if_undefined(log_p))

    def log_p(self, position: Tensor) -> Tensor:
        return self.state(position).log_p

    def cost(self, grad: bool = False) -> Cost:
        return self._prior.cost() + elementwise_cost(100, 100)

    def spread(self) -> Spread:
        return self._prior.spread()

    def positions_of(self, latent_values: Tensor) -> Tensor:
        return self._prior.positions_of(latent_values)
