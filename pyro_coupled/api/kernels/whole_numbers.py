"""Samples of integer sites under Pyro's `MCMC`, which must serve both as numbers and as indices.

Pyro packs all sites into one vector of floats, and its summaries need them to stay floats. But
`Predictive` hands them back to a model that may index with them.
"""

from typing import Any

from torch import Tensor

from ...trace.tape import flatten, substitute

# By name, the place of the argument that is an index.
_INDEX_AT = {"__getitem__": 1, "__setitem__": 1, "take": 1, "gather": 2, "index_select": 2}
_INDEX_AT |= {"__index__": 0, "one_hot": 0, "embedding": 0}


def _plain(item: Any) -> Any:
    return item.as_subclass(Tensor) if isinstance(item, WholeNumbers) else item


def _is_float(item: Any) -> bool:
    return isinstance(item, Tensor) and _plain(item).is_floating_point()


def _is_whole(item: Any) -> bool:
    return _is_float(item) and _plain(item).equal(_plain(item).floor())


def _as_index(item: Any) -> Any:
    return _plain(item).long() if isinstance(item, WholeNumbers) and _is_whole(item) else item


def _marked(item: Any) -> Any:
    """As `WholeNumbers` if that is what it holds, and otherwise as a plain tensor."""
    if not _is_whole(item):
        return _plain(item)
    return item if isinstance(item, WholeNumbers) else item.as_subclass(WholeNumbers)


class WholeNumbers(Tensor):
    """Floats that become integers where torch wants an index. They are saved as plain tensors."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        place = _INDEX_AT.get(getattr(func, "__name__", ""))
        args = [substitute(x, _as_index) if n == place else x for n, x in enumerate(args)]
        kwargs = {k: _as_index(x) if k == "index" else x for k, x in (kwargs or {}).items()}
        found = super().__torch_function__(func, types, tuple(args), kwargs)
        # Any other float may be a latent, whose values are not to be looked at.
        is_mixed = any(
            _is_float(x) and not isinstance(x, cls) for x in flatten([*args, *kwargs.values()])
        )
        finish = _plain if is_mixed else _marked
        return type(found)(map(finish, found)) if isinstance(found, tuple) else finish(found)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _plain(self).__reduce_ex__(protocol)

    def __format__(self, spec: str) -> str:
        return format(_plain(self), spec)

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(_plain(self))


class _Marking:
    inv = staticmethod(_marked)


class MarkingTransforms(dict[str, Any]):
    """Pyro's `transforms` for every site, since its main process may never see the model run."""

    def __contains__(self, name: object) -> bool:
        return True

    def __missing__(self, name: str) -> _Marking:
        return _Marking()
