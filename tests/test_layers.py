import ast
import re
from pathlib import Path

import pyro_coupled

PACKAGE = Path(pyro_coupled.__file__).parent
FROM_THE_BOTTOM = """compatibility errors torch_internals devices arguments batches layout
    randomness storage graphs engine scales scoring coordinates evaluation models targets proposals
    couplings moves estimates runs tuning kernels checkpoints reports result exports plots pairs
    mcmc __init__""".split()


def imported_parts(path):
    """The top-level parts that a module imports, if only for their types."""
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield from [node.module.split(".")[0]] if node.module else (a.name for a in node.names)


def test_imports_run_one_way():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {part}"
        for path in PACKAGE.rglob("*.py")
        for part in imported_parts(path)
        if FROM_THE_BOTTOM.index(part)
        > FROM_THE_BOTTOM.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
    ]
    assert upward == []


def test_torchs_private_names_stay_in_one_module():
    private = re.compile(r"torch(\.(?!ops)\w+)*\._(?!_)|\._(schema|cdata|version|can_decompose)\b")
    users = [path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text())]
    assert users == ["torch_internals.py"]
