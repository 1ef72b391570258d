"""What compiling costs, and what it saves."""

import tempfile

from ..isolation import isolated
from ..options import Options
from ..tables import figure, print_table
from ..timed_run import TimedRun, timed_run

MODELS = ("eight schools", "logistic regression")


def compiled_twice(name: str, precision: float, device: str) -> list[TimedRun]:
    return [timed_run(name, precision, device, True) for _ in range(2)]


def _row(name: str, precision: float, device: str) -> tuple[str, ...]:
    plain = isolated(timed_run, name, precision, device, False)
    with tempfile.TemporaryDirectory() as cache:
        cold, again = isolated(compiled_twice, name, precision, device, cache=cache)
        warm = isolated(timed_run, name, precision, device, True, cache=cache)
    cells = [
        figure(r.seconds) + " (did not compile)" * (not r.compiled) for r in (cold, warm, again)
    ]
    return name, figure(plain.seconds), *cells


def run(options: Options) -> None:
    names, precision = (MODELS[:1], 0.05) if options.quick else (MODELS, 0.001)
    print_table(
        f"Seconds for the whole call at `precision={precision}`, with `jit_compile` off and on. "
        "A cold process has an empty compiler cache, and a warm one has the cache that it left.",
        ("Model", "Uncompiled", "Compiled, cold", "Compiled, warm", "Compiled, second call"),
        (_row(name, precision, options.device) for name in names),
    )
