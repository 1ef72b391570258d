"""The package's shape: which part may import which."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pyro_coupled

PACKAGE = Path(pyro_coupled.__file__).parent
FROM_THE_BOTTOM = "base trace native model couplings moves estimator pilot api plots".split()
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def imported(module):
    """The modules that it imports, if only for their types."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            yield from [source] if source in MODULES else ((*source, a.name) for a in node.names)


IMPORTS = [(own, other) for own in MODULES if own != ("__init__",) for other in imported(own)]


def test_a_part_imports_only_from_those_below_it():
    rank = FROM_THE_BOTTOM.index
    assert [(own, other) for own, other in IMPORTS if rank(other[0]) > rank(own[0])] == []


def test_no_folder_holds_a_circle_of_its_files_and_folders():
    graph = defaultdict(set)
    for own, other in IMPORTS:
        depth = next(n for n, (a, b) in enumerate(zip(own, other, strict=False), 1) if a != b)
        graph[own[:depth]].add(other[:depth])
    assert len([*TopologicalSorter(graph).static_order()]) > len(FROM_THE_BOTTOM)


@pytest.mark.parametrize("folder", sorted({module[:-1] for module in MODULES}), ids="/".join)
def test_a_folder_states_its_job(folder):
    assert ast.get_docstring(ast.parse(MODULES[(*folder, "__init__")].read_text()))


def test_torchs_private_names_stay_in_one_module():
    private = re.compile(r"torch(\.(?!ops)\w+)*\._(?!_)|\._(schema|cdata|version|can_decompose)\b")
    users = [path.name for path in MODULES.values() if private.search(path.read_text())]
    assert users == ["torch_internals.py"]
