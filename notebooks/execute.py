"""Execute the notebooks with this interpreter, and fail if any cell does.

python notebooks/execute.py            # check them all
python notebooks/execute.py --write    # and store their fresh outputs
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

CELL_SECONDS = 600


def kernel_manager(folder: Path) -> AsyncKernelManager:
    """A local kernel of this interpreter, whichever kernels are installed."""
    spec = folder / "kernels" / "current"
    spec.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    env = {
        "IPYTHONDIR": str(folder / "ipython"),  # no personal start-up files
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",  # "Agg" would lose the figures
        "OMP_NUM_THREADS": "1",  # threads are far slower on a busy machine
        "PYTHONWARNINGS": "ignore:IProgress not found",  # from importing Pyro without ipywidgets
    }
    content = {"argv": argv, "env": env, "display_name": "Python 3", "language": "python"}
    (spec / "kernel.json").write_text(json.dumps(content), encoding="utf-8")
    transport, ip = ("ipc", str(folder / "ipc")) if os.name == "posix" else ("tcp", "127.0.0.1")
    return AsyncKernelManager(
        kernel_name=spec.name,
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[str(spec.parent)]),
        connection_file=str(folder / "connection.json"),
        transport=transport,
        ip=ip,
    )


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs, from a run in an empty folder."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as name:
        work = Path(name) / "work"
        work.mkdir()
        client = NotebookClient(
            notebook,
            km=kernel_manager(Path(name)),
            timeout=CELL_SECONDS,
            force_raise_errors=True,
            record_timing=False,
            coalesce_streams=True,
        )
        client.execute(cwd=str(work), cleanup_kc=True)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
    return notebook


def warnings_of(notebook: nbformat.NotebookNode) -> str:
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return "".join(output.text for output in outputs if output.get("name") == "stderr")


def main() -> int:
    parser = argparse.ArgumentParser(description="Execute the notebooks with this interpreter.")
    parser.add_argument("notebooks", nargs="*", type=Path, help="the default is all of them")
    parser.add_argument("--write", action="store_true", help="store the fresh outputs")
    options = parser.parse_args()
    paths = options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    if not paths:
        parser.error("found no notebooks")
    for path in paths:
        if not path.is_file():
            parser.error(f"no such notebook: {path}")
    failed = False
    for path in paths:
        try:
            notebook = execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"FAILED {path.name}\n{error}", file=sys.stderr)
            failed = True
            continue
        print(warnings_of(notebook), end="", file=sys.stderr)
        if options.write:
            nbformat.write(notebook, path)
        print(f"ok {path.name}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
