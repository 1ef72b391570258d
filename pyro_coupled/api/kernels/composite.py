"""Kernels made of other kernels, or chosen by the pilot."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch

from ...model.targets.target import Target
from ...moves.custom import CoupledKernel, UsersMove
from ...moves.move import Block, Move
from ...pilot.choose.choice import Choice, Part, sweep_part
from ...pilot.choose.selection import BestMoves
from ...pilot.choose.trials import Trials
from ...pilot.geometry import Fitted
from .kernel import Kernel
from .pseudo_marginal import CoupledPseudoMarginal
from .source import Source


class Automatic(Kernel):
    """Whichever moves the pilot finds cheapest for a given variance."""

    def _parts_of(self, target: Target, block: Block, key: str) -> list[Part]:
        return [Part(key, BestMoves(), block)]

    def _options_as_given(self) -> dict[str, Any]:
        return {"kind": "automatic"}

    def _parts(self, target: Target, key: str = "kernel") -> list[Part]:
        return self._parts_of(target, Block.continuous(target), key)


class Wrapped(Kernel):
    """A user's own `CoupledKernel`, which is its own recipe."""

    needs_geometry = False

    def __init__(self, kernel: CoupledKernel) -> None:
        super().__init__(Source())
        self._kernel = kernel

    def choose(self, trials: Trials, block: Block) -> Choice:
        return Choice()

    def moves(
        self, target: Target, block: Block, fitted: Fitted | None, choice: Choice
    ) -> list[Move]:
        return [UsersMove(target, block, self._kernel)]

    def _parts_of(self, target: Target, block: Block, key: str) -> list[Part]:
        return [Part(key, self, block)]

    def _options_as_given(self) -> dict[str, Any]:
        return {"kind": "own"}

    def _parts(self, target: Target, key: str = "kernel") -> list[Part]:
        return self._parts_of(target, Block(target.dim), key)


def as_kernel(name: str, kernel: Any) -> Kernel:
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, CoupledKernel) and not isinstance(kernel, type):
        return Wrapped(kernel)
    raise TypeError(
        f"{name} must be a pyro_coupled kernel, or an object with step(x) and couple(x, y) "
        f"methods; got {type(kernel).__name__}"
    )


def _shared_source(name: str, kernels: Sequence[Kernel]) -> Source:
    if not kernels:
        raise ValueError(f"{name} must hold at least one kernel")
    if any(isinstance(kernel, CoupledPseudoMarginal) for kernel in kernels):
        raise ValueError(
            f"{name} cannot hold a pseudo-marginal kernel, whose state has an estimate"
        )
    sources = [kernel._source for kernel in kernels if not kernel._source.is_opaque]
    if any(replace(source, dim=None) != replace(sources[0], dim=None) for source in sources):
        raise ValueError(f"the kernels in {name} must share one model, potential_fn or log_prob")
    if len(dims := {source.dim for source in sources} - {None}) > 1:
        raise ValueError(f"the kernels in {name} must agree on dim, got {dims}")
    return max(sources, key=lambda source: source.dim or 0, default=Source())


class Compose(Kernel):
    """One transition of each kernel in turn. All have one target, and any may be your own."""

    def __init__(self, *kernels: CoupledKernel) -> None:
        self._kernels = [as_kernel("kernels", kernel) for kernel in kernels]
        super().__init__(_shared_source("kernels", self._kernels))

    def _options_as_given(self) -> dict[str, Any]:
        return {"kind": "compose", "kernels": [k._options_as_given() for k in self._kernels]}

    def _parts_of(self, target: Target, block: Block, key: str) -> list[Part]:
        each = (k._parts_of(target, block, f"{key}/{i}") for i, k in enumerate(self._kernels))
        return [part for parts in each for part in parts]

    def _parts(self, target: Target, key: str = "kernel") -> list[Part]:
        each = (k._parts(target, f"{key}/{i}") for i, k in enumerate(self._kernels))
        return [part for parts in each for part in parts]


class CoupledGibbs(Kernel):
    """Metropolis-within-Gibbs: each block of sites is updated by its own kernel, in order.

    ``blocks`` maps a site's name, or a tuple of names, to a kernel of the whole target. Every
    continuous latent needs a block. Discrete sites get coupled Gibbs updates, unless their block
    has a kernel of your own. For a ``log_prob``, name coordinates by their integer indices.
    A block's coordinates keep the target's order, whatever the order of its names.
    """

    def __init__(self, blocks: Mapping[Any, CoupledKernel]) -> None:
        if not isinstance(blocks, Mapping):
            raise TypeError(f"blocks must map site names to kernels, got {type(blocks).__name__}")
        self._blocks = [
            (
                tuple(names) if isinstance(names, tuple | range) else (names,),
                as_kernel("blocks", kernel),
            )
            for names, kernel in blocks.items()
        ]
        if not all(names for names, _ in self._blocks):
            raise ValueError("blocks has an empty tuple of sites")
        super().__init__(_shared_source("blocks", [kernel for _, kernel in self._blocks]))

    def _options_as_given(self) -> dict[str, Any]:
        blocks = [
            [[n if isinstance(n, str) else int(n) for n in names], kernel._options_as_given()]
            for names, kernel in self._blocks
        ]
        return {"kind": "gibbs", "blocks": blocks}

    @staticmethod
    def _columns(target: Target, names: tuple[Any, ...]) -> set[int]:
        columns = set()
        for name in names:
            if isinstance(name, Integral) and target.latent == ["x"]:
                if not 0 <= int(name) < target.dim:
                    raise ValueError(f"blocks names coordinate {name}, outside 0..{target.dim - 1}")
                columns.add(int(name))
            elif name in target.latent:
                columns.update(target.coordinates.columns([name]).tolist())
            else:
                raise ValueError(f"blocks names {name!r}, but the latent sites are {target.latent}")
        return columns

    def _parts_of(self, target: Target, block: Block, key: str) -> list[Part]:
        if block.size != target.num_continuous:
            raise ValueError(
                "a CoupledGibbs cannot be the kernel of a block; list its blocks directly"
            )
        return self._parts(target, key)

    def _parts(self, target: Target, key: str = "kernel") -> list[Part]:
        width = target.num_continuous
        blocks = [(self._columns(target, names), kernel) for names, kernel in self._blocks]
        for column in sorted(set(range(width)).difference(*(columns for columns, _ in blocks))):
            site = target.coordinates.owner(column)
            raise ValueError(
                f"blocks leaves out site {site!r} (coordinate {column}), which would never move"
            )
        parts, unmoved = [], set(range(width, target.dim))
        for i, (columns, kernel) in enumerate(blocks):
            own = sorted(c for c in columns if c < width or isinstance(kernel, Wrapped))
            unmoved -= set(own)
            if own:
                block = Block(len(own), torch.tensor(own, device=target.device))
                parts += kernel._parts_of(target, block, f"{key}/{i}")
        return [*parts, sweep_part(target, key)] if unmoved else parts
