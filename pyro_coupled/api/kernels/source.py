"""What a kernel samples from: exactly one of a model, a `potential_fn` and a `log_prob`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...base.arguments import check_callable, check_count
from ...base.layout import Layout
from ...model.flattening.run import BoundModel
from ...model.targets.densities import LogProbTarget, OpaqueTarget, PotentialTarget
from ...model.targets.model import ModelTarget
from ...model.targets.target import Target, checked_join


@dataclass(frozen=True)
class Context:
    """What is known about a target only once a run begins."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    starts: Mapping[str, Any] | None = None  # two values of each latent site
    device: torch.device | None = None
    argument: str = "init"  # the name under which the user gave `starts`


def _example_points(context: Context) -> tuple[Layout, Tensor]:
    starts, argument = context.starts, context.argument
    if not isinstance(starts, Mapping) or not starts:
        raise ValueError(f"{argument} must give a dict of sites, got {type(starts).__name__}")
    tensors = {name: torch.as_tensor(value) for name, value in starts.items()}
    for name, tensor in tensors.items():
        if not tensor.is_floating_point():
            raise ValueError(
                f"{argument} must give floating-point values of site {name!r}, got {tensor.dtype}"
            )
        if tensor.shape[:1] != (2,):
            raise ValueError(
                f"init(n) must give n values of site {name!r}, but for n=2 it gave shape "
                f"{[*tensor.shape]}"
            )
    layout = Layout.of({name: tensor[0] for name, tensor in tensors.items()})
    like = max(tensors.values(), key=Tensor.element_size)
    return layout, checked_join(
        layout, tensors, 2, argument, like.to(context.device or like.device)
    )


@dataclass(frozen=True)
class Source:
    """With none of the three, the target is whatever a user's own kernel keeps invariant."""

    model: Callable[..., Any] | None = None
    potential_fn: Callable[..., Tensor] | None = None
    log_prob: Callable[[Tensor], Tensor] | None = None
    dim: int | None = None

    @classmethod
    def checked(cls, model: Any, potential_fn: Any, log_prob: Any, dim: int | None) -> "Source":
        given = {"model": model, "potential_fn": potential_fn, "log_prob": log_prob}
        names = [name for name, value in given.items() if value is not None]
        if len(names) != 1:
            found = " and ".join(names) or "none"
            raise ValueError(f"Give exactly one of model, potential_fn and log_prob; got {found}")
        check_callable(names[0], given[names[0]])
        check_count("dim", dim, 1, optional=True)
        if dim is not None and log_prob is None:
            raise ValueError(f"dim goes with log_prob only; a {names[0]} has its own shapes")
        return cls(model, potential_fn, log_prob, dim)

    @property
    def is_opaque(self) -> bool:
        return self.model is None and self.potential_fn is None and self.log_prob is None

    def working_dtype(self, dtype: torch.dtype) -> torch.dtype:
        """Half precision is too coarse for an acceptance test, and would bias the chain."""
        return dtype if self.is_opaque else torch.promote_types(dtype, torch.float32)

    def target(self, context: Context) -> Target:
        if self.model is not None:
            bound = BoundModel(self.model, context.args, context.kwargs)
            return ModelTarget(bound, context.device, context.starts)
        if context.args or context.kwargs:
            raise TypeError(
                "Only a model takes arguments. Call run() with none, and close over data."
            )
        if context.starts is None and self.dim is not None:
            points = torch.zeros(2, self.dim, device=context.device)
            points = points.to(self.working_dtype(points.dtype))
        elif context.starts is None:
            remedy = "dim= to the kernel, or " if self.log_prob else ""
            raise ValueError(
                f"The shape of the state is unknown. Pass {remedy}starting values: init= to "
                "UnbiasedMCMC, or initial_params= to Pyro's MCMC."
            )
        else:
            layout, points = _example_points(context)
            points = points.to(self.working_dtype(points.dtype))
            if self.potential_fn is not None:
                return PotentialTarget(self.potential_fn, layout, points)
            if layout.shapes != {"x": (self.dim or layout.size,)}:
                found = {name: [*shape] for name, shape in layout.shapes.items()}
                raise ValueError(
                    f"{context.argument} must give the one site 'x', of shape "
                    f"[{self.dim or 'd'}] for each chain; got {found}"
                )
        if self.log_prob is None:
            return OpaqueTarget(points)
        return LogProbTarget(self.log_prob, points)
