import math
from xml.etree import ElementTree

import pytest
import torch

from pyro_coupled.api.reports.labels import rounded
from tests.estimator.estimates.exact import from_draws, normals, with_record


def printed(result, capsys, **options):
    assert result.summary(**options) is None  # or a notebook would show it twice
    return capsys.readouterr().out.splitlines()


def test_it_reads_in_order(capsys):
    result = from_draws({"a": normals(30, 4), "b": normals(30, 4, 2, 2)}, ["Mind the gap."])
    lines = printed(result, capsys)
    assert lines[0].split() == ["mean", "stderr", "sd", "n_eff", "5%", "95%"]
    assert [line.split()[0] for line in lines[1:6]] == ["a", "b[0,0]", "b[0,1]", "b[1,0]", "b[1,1]"]
    assert lines[7:] == [
        "Meeting times after the lag: median 0, 99% within 0, max 0",
        "Settings: num_pairs=30, burn_in=0, horizon=3, lag=1, seed=0",
        "Kernel: test kernel",
        "Evaluation: direct",
        "Number of divergences: 0",
        "Warning: Mind the gap.",
    ]


def test_meeting_times_leave_out_the_lag(capsys):
    result = with_record(from_draws({"x": normals(200, 2)}), meeting_times=torch.arange(2, 202))
    assert printed(result, capsys)[3].endswith("median 100, 99% within 198, max 200")


@pytest.mark.parametrize("scale", [1e-12, 1e-4, 1e-2, 1, 1e4, 1e9])
@pytest.mark.parametrize("loc", [0, 1, 1e6])
def test_the_digits_follow_the_error(capsys, scale, loc):
    result = from_draws({"x": scale * (loc + normals(100, 10))})
    line = printed(result, capsys)[1]
    mean, stderr, sd, _, *ends = map(float, line.split()[1:])
    assert abs(mean - result.mean["x"]) <= 0.05 * result.stderr["x"]
    assert stderr == pytest.approx(float(result.stderr["x"]), rel=0.05, abs=0)
    assert sd == pytest.approx(float(result.sd["x"]), rel=0.005, abs=0)
    assert ends == pytest.approx(result.quantile("x", [0.05, 0.95]).tolist(), rel=0, abs=0.005 * sd)
    assert len(line) <= 88


def test_awkward_numbers(capsys):
    noise = normals(5, 2)
    sites = {"constant": noise * 0 + 0.25, "nan": noise * math.nan, "empty": normals(5, 2, 0)}
    lines = printed(from_draws(sites), capsys)
    assert lines[1].split() == ["constant", "0.25", "0", "0", "-", "0.25", "0.25"]
    assert lines[2].split()[1] == "nan" and lines[3] == ""
    assert rounded(-1e-5, 0.1) == "0.00"


def test_a_large_site_hides_neither_the_others_nor_its_worst_coordinate(capsys):
    wide = normals(200, 10, 1000)
    wide[..., 777] = wide[:, :1, 777]
    result = from_draws({"wide": wide, "last": normals(200, 10)})
    lines = printed(result, capsys)
    assert len(lines) < 32 and lines[20].split()[0] == "last"
    assert "981 more rows" in lines[22] and "wide[777]" in lines[23]
    assert len(printed(result, capsys, max_rows=None)) > 1001
    with pytest.raises(ValueError, match="max_rows"):
        result.summary(max_rows=0)


def test_many_sites_stay_short(capsys):
    sites = {f"{'long' * 20}_{i}": draws for i, draws in enumerate(normals(1000, 5, 2))}
    result = from_draws(sites, kernel=" + ".join(["move"] * 1000))
    lines = printed(result, capsys)
    assert len(lines) < 34 and max(map(len, lines)) <= 88
    assert len(result._repr_html_()) < 5000 and len(repr(result)) < 500


def test_display_prints_nothing_and_escapes_names(capsys):
    result = from_draws({"<b>": normals(5, 2)}, ["a < b & c"])
    text = "".join(ElementTree.fromstring(result._repr_html_().replace("<br>", "")).itertext())
    assert "<b>" in text and "a < b & c" in text
    assert repr(result) == "<Result for <b>: 5 pairs, 1 warning>"
    assert capsys.readouterr().out == ""


def test_data_frame():
    result = from_draws({"a": normals(5, 2), "b": normals(5, 2, 2, 30)})
    frame = result.to_dataframe()
    assert frame.shape == (61, 6)
    assert frame.loc["b[1,7]", "95%"] == result.quantile("b", 0.95)[1, 7]
    assert with_record(result, atoms=None).to_dataframe().shape == (61, 4)
    for column in ("mean", "stderr", "sd", "n_eff"):
        assert frame.loc["b[1,7]", column] == float(getattr(result, column)["b"][1, 7])
    frame.iloc[:] = 0.0
    assert torch.all(result.sd["b"] > 0)
