"""The manual's code runs, its links lead somewhere, and it names the whole API."""

import inspect
import re
import runpy
from pathlib import Path

import pyro
import pytest

import pyro_coupled as pc
from pyro_coupled.base.randomness import seeded

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def execute(page):
    namespace = {"__name__": "example"}
    with seeded(0), pyro.get_param_store().scope():
        for block in BLOCK.findall(page.read_text()):
            exec(compile(block, page.name, "exec"), namespace)
    return namespace


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    assert execute(page)["pc"] is pc


def test_the_readme_shows_what_its_example_gives():
    result = execute(PAGES[0])["result"]
    shown = re.findall(r"^ *(mu|tau) +([\d.]+) +([\d.]+)", PAGES[0].read_text(), re.MULTILINE)
    assert len(shown) == 2
    for site, mean, stderr in shown:
        assert abs(result.mean[site] - float(mean)) < 4.5 * 2**0.5 * float(stderr)


def test_the_demo_runs_on_the_engine(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["eight_schools.py"])
    runpy.run_path(str(ROOT / "examples" / "eight_schools.py"), run_name="__main__")
    assert "compiled to native code" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_api_page_names_everything_public():
    names = [*pc.__all__, *inspect.getfullargspec(pc.UnbiasedMCMC).kwonlyargs]
    names += [name for name in vars(pc.Result) if not name.startswith("_")]
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in names if not re.search(rf"[`.(]{name}\b", page)] == []
