"""How each of torch's operations is said in the engine's values.

A rule takes the graph, the node, and the node's arguments with arrays for tensors. It returns an
array, a list of them for an operation with several results, or None to leave the work to torch.
"""

from collections.abc import Callable, Iterable
from typing import Any

Rule = Callable[..., Any]


def for_each(names: Iterable[str], rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names, rule)
