"""The passes that a recording goes through, in order.

    recording ── promoted ── stable tails ─┬─ the reference, for audits and analyses
        ┌──────────────────────────────────┘
        └─ hoisted ── real parts ── rolled ── merged ── unbinds ── convolutions
    which gives: the values; with autograd, their gradient and noise, with finite parts if need be;
    and from that the rough gradient

Each of those is then batched for plain torch, or lowered to native code.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .analyses.noise import discount, noise_in, watching
from .passes.finite import with_finite_parts
from .passes.hoisting import hoisted
from .passes.merging import merged
from .passes.real_parts import with_real_parts
from .passes.rolling import rolled
from .passes.rough import rough
from .passes.tails import with_stable_tails
from .passes.toeplitz import with_convolutions
from .passes.unbinding import with_unbinds
from .recording.collector import collector_paused
from .recording.recorder import record
from .tape import Node, Tape, op_name


class Optimised(NamedTuple):
    reference: Tape  # which may have more digits than the model itself, but is no faster
    values: Tape
    for_autograd: Tape  # the same, but for operations that have derivatives of their own


def optimised(promoted: Tape, inputs: Sequence[Tensor], rewrites_tails: bool) -> Optimised:
    """`inputs` are an example, in the dtype of the `promoted` tape."""
    reference = with_stable_tails(promoted, inputs[0].dtype) if rewrites_tails else promoted
    tape = rolled(with_real_parts(hoisted(reference), inputs), inputs[0].device)
    tape = with_unbinds(merged(tape, inputs))
    if (convolved := with_convolutions(tape, inputs[0].device)) is None:
        return Optimised(reference, tape, tape)
    with torch.no_grad():
        again = record(convolved.run, inputs)
    return Optimised(reference, Tape(again.inputs, again.nodes, again.outputs[:-1]), convolved)


def unmasked(log_p: Any) -> tuple[Any, Any]:
    """A density that is `where(defined, total, a constant)`, as those two."""
    if isinstance(log_p, Node) and op_name(log_p.op) == "where":
        defined, total, otherwise = log_p.args
        if isinstance(total, Node) and isinstance(otherwise, Tensor) and not total.shape:
            return defined, total
    return torch.tensor(True, device="cpu"), log_p


class Derivatives(NamedTuple):
    """A tape whose first outputs are those that it was made from, and some more of its outputs."""

    tape: Tape
    defined: Any  # whether the density is
    slope: Any  # not yet masked by that, so that one pass over the data gives it and the density
    noise: Any = None
    discounted: Any = None  # the log density, guarded against that noise

    def with_finite_parts(self) -> "Derivatives":
        tape = with_finite_parts(self.tape, self.slope)
        count = 2 if self.noise is None else 4
        return Derivatives(tape, *tape.outputs[-1 - count : -1])

    def rough(self, device: torch.device) -> Tape:
        return rough(self.tape.pruned([self.slope]), device)


@collector_paused()
def differentiated(
    tape: Tape, place: int, inputs: Sequence[Tensor], with_noise: bool
) -> Derivatives:
    """Of the log density, which is the output at that `place`, by the first of the inputs."""
    count, own = len(tape.outputs), [*tape.outputs, *unmasked(tape.outputs[place])]
    tape = Tape(tape.inputs, tape.nodes, own)
    function = watching(tape, own[-1]) if with_noise else lambda *x: [tape.run(*x)]

    def extended(continuous: Tensor, discrete: Tensor) -> list[Tensor]:
        (*outputs, total), *watched = function(continuous, discrete)
        more = []
        if with_noise:
            noise = noise_in(total, *watched)
            more = [noise, outputs[place] - discount(noise)]
        if not total.requires_grad:
            return [*outputs, torch.zeros_like(continuous), *more]
        return [*outputs, *torch.autograd.grad(total, continuous), *more]

    with torch.enable_grad():
        whole = record(extended, [inputs[0].clone().requires_grad_(), inputs[1]])
    return Derivatives(whole, *whole.outputs[count:-1])
