"""Time to an answer beside Stan, start-up included."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import geometric_mean

from ..isolation import isolated
from ..models.loops import LOOPS
from ..models.posteriors import POSTERIORS
from ..models.working import WORKING
from ..options import Options
from ..peers.chain import Chain
from ..peers.stan_nuts import stan_chains
from ..tables import figure, print_table
from ..timed_run import timed_run
from .speed import Z_LIMIT, largest_z


def _rows(
    peers: Mapping[str, list[Chain]], precisions: Sequence[float], device: str
) -> Iterator[list[str]]:
    ratios: list[list[float]] = [[] for _ in precisions]
    for name, chains in peers.items():
        cells, z, peak = [], 0.0, 0.0
        for precision, found in zip(precisions, ratios, strict=True):
            ours = isolated(timed_run, name, precision, device)
            theirs = min(chain.seconds_to(max(precision, ours.reached)) for chain in chains)
            found.append(theirs / ours.seconds)
            cells += [figure(ours.seconds) + " (warned)" * ours.warned, figure(theirs)]
            cells.append(figure(found[-1]))
            z, peak = max(z, largest_z(ours, chains[0])), max(peak, ours.added_megabytes)
        dimension = f"{sum(mean.size for mean in chains[0].mean.values()):,}"
        verdict = f"{z:.1f}" if z < Z_LIMIT else f"**{z:.1f}: the means disagree**"
        yield [name, dimension, *cells, f"{peak:,.0f}", verdict]
    means = (("", "", f"**{figure(geometric_mean(found))}**") for found in ratios)
    yield ["**Geometric mean**", "", *(cell for cells in means for cell in cells), "", ""]


def compare(
    title: str, names: Sequence[str], precisions: Sequence[float], options: Options
) -> None:
    peers = {name: [*stan_chains(name, 0.2 if options.quick else 3.0)] for name in names}
    timings = ((f"Ours to {p:.0%} (s)", "Stan (s)", "Ratio") for p in precisions)
    header = ["Model", "Dimension", *(cell for cells in timings for cell in cells), "Our MB", "z"]
    print_table(title, header, _rows(peers, precisions, options.device))


def run(options: Options) -> None:
    for title, models in ("Working size.", WORKING), ("Small.", POSTERIORS), ("Loops.", LOOPS):
        compare(title, [*models][: 1 if options.quick else None], [0.03, 0.01], options)
