import re

import pyro
import pyro.distributions as dist

import pyro_coupled as pc
from pyro_coupled.api.reports.progress import Progress


def test_it_names_each_stage_and_counts_their_steps(capsys):
    pc.UnbiasedMCMC(lambda: pyro.sample("x", dist.Gamma(2.0, 1.0)), precision=0.1, seed=0).run()
    shown = capsys.readouterr().err
    stages = dict(re.findall(r"Pilot, (\w+): (\d+) steps", shown))
    assert [*stages] == ["searching", "adapting", "verifying", "choosing", "sizing"]
    counts = [*map(int, stages.values())]
    assert counts == sorted(set(counts)) and ": :" not in shown
    assert re.search(r"Pairs: 100%.*00:00 left", shown)


def test_the_time_left_is_shown_before_any_pair_has_finished(capsys):
    with Progress(disable=False) as progress:
        progress.begin_pairs(100, pair_seconds=1.5)
        assert "02:30 left" in capsys.readouterr().err
