"""Named tensors laid end to end in one vector."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from . import package

package.declare_formulas(__name__)


@dataclass(frozen=True)
class Layout:
    shapes: dict[str, tuple[int, ...]]
    dtypes: dict[str, torch.dtype]

    @classmethod
    def of(cls, example: Mapping[str, Tensor]) -> "Layout":
        shapes = {name: tuple(value.shape) for name, value in example.items()}
        return cls(shapes, {name: value.dtype for name, value in example.items()})

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes.values()]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def only(self, names: list[str]) -> "Layout":
        return Layout({n: self.shapes[n] for n in names}, {n: self.dtypes[n] for n in names})

    def families(self) -> list["Layout"]:
        """Of the tensors of one shape whose names differ only in their numbers, as in a loop."""
        names = defaultdict(list)
        for name, shape in self.shapes.items():
            names[re.sub(r"\d+", "", str(name)), shape].append(name)
        return [*map(self.only, names.values())]

    def __or__(self, other: "Layout") -> "Layout":
        return Layout(self.shapes | other.shapes, self.dtypes | other.dtypes)

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        """Views of the last dimension of `flat`, by name."""
        if not self.shapes:
            return {}
        parts = flat.split(self.sizes, -1) if len(self.shapes) > 1 else (flat,)
        return {
            name: part.reshape((*flat.shape[:-1], *shape))
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def restore(self, flat: Tensor) -> dict[str, Tensor]:
        """As `split`, in each tensor's own dtype."""
        return {name: part.to(self.dtypes[name]) for name, part in self.split(flat).items()}

    def join(self, parts: Mapping[str, Tensor], like: Tensor, lead: tuple[int, ...] = ()) -> Tensor:
        """One vector (for each index in `lead`), with the dtype and device of `like`."""
        sizes = zip(self.shapes, self.sizes, strict=True)
        flat = [parts[name].to(like).reshape((*lead, size)) for name, size in sizes if size]
        return flat[0] if len(flat) == 1 else torch.cat(flat or [like.new_zeros(*lead, 0)], -1)

    def columns(self, names: list[str]) -> Tensor:
        every = torch.arange(self.size, device="cpu")
        places = self.split(every)
        return torch.cat([places[name].flatten() for name in names] or [every[:0]])

    def owner(self, column: int) -> str:
        """The name that holds `column`."""
        for name, size in zip(self.shapes, self.sizes, strict=True):
            if column < size:
                return name
            column -= size
        raise IndexError(column)
