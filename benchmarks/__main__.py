"""Run the studies, and print their results as Markdown."""

import argparse
from importlib import import_module
from importlib.util import find_spec

import torch

from .machine import core_count, print_machine
from .options import Options

STUDIES = (
    "stan",
    "growth",
    "working",
    "discrete",
    "speed",
    "gradients",
    "meeting",
    "compiling",
    "workers",
    "memory",
    "calibration",
    "dimension",
    "alignment",
)
NEED_PEERS = {"stan", "growth", "working", "discrete", "speed", "gradients", "meeting"}


def _parse() -> tuple[list[str], Options]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("studies", nargs="*", metavar="study", help=f"any of {', '.join(STUDIES)} (default: all)")
    add("--device", default="cpu", help="where pyro_coupled runs; its peers stay on the CPU")
    add("--quick", action="store_true", help="small sizes, only to show that a study runs")
    add("--seeds", type=int, help="runs of each calibration model (default: 500)")
    add("--jobs", type=int, default=core_count(), help="calibration processes (default: all cores)")
    add("--nutpie", metavar="PYTHON", help="one with nutpie and PyMC, for a peer at working size")
    given = parser.parse_args()
    studies = given.studies or [*STUDIES]
    seeds = given.seeds if given.seeds is not None else 4 if given.quick else Options.seeds
    if unknown := [study for study in studies if study not in STUDIES]:
        parser.error(f"no study is called {unknown[0]!r}; choose from {', '.join(STUDIES)}")
    if seeds < 2 or given.jobs < 1:
        parser.error("--seeds must be at least 2, and --jobs at least 1")
    if NEED_PEERS.intersection(studies) and not all(map(find_spec, ("numpyro", "stanli"))):
        parser.error('studies with a peer need Stan and NumPyro: pip install ".[benchmarks]"')
    try:
        torch.zeros(1, device=given.device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        parser.error(f"device {given.device!r} is not available: {error}")
    return studies, Options(given.device, given.quick, seeds, given.jobs, given.nutpie)


def main() -> None:
    studies, options = _parse()
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    print_machine(options.device)
    if options.quick:
        print("\nThis is a quick run. Its sizes are too small for its figures to be quoted.")
    for study in studies:
        print(f"\n## {study.capitalize()}", flush=True)
        import_module(f"{__package__}.studies.{study}").run(options)


if __name__ == "__main__":
    main()
