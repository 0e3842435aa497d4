"""Every tutorial, and every Python example in the README and the manual, runs."""

import re
from pathlib import Path

import jupytext
import matplotlib
import pyro
import pytest
import torch
from matplotlib import pyplot

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.cli.listing import ZOO

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("tutorials/*.md")]
TUTORIALS = sorted(ROOT.glob("tutorials/*.py"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(cells, source):
        names = {"__name__": "__main__"}
        for cell in cells:
            exec(compile(cell, str(source), "exec"), names)
        return names

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VOXELZOO_QUICK", "1")
    matplotlib.use("agg")
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        yield run
    pyplot.close("all")


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, run):
    assert run(examples(page), page).keys() - {"__name__", "__builtins__"}


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda tutorial: tutorial.stem)
def test_a_tutorial_runs_as_a_notebook(tutorial, run):
    cells = jupytext.read(tutorial).cells
    run([cell.source for cell in cells if cell.cell_type == "code"], tutorial)
    assert "Exercises" in cells[-1].source
    assert tutorial.name in (ROOT / "tutorials" / "README.md").read_text("utf-8")


@pytest.mark.parametrize(
    "page", PAGES, ids=lambda page: f"{page.parent.name}/{page.name}".removeprefix(ROOT.name)
)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_zoo_lists_models_that_take_one_line_to_declare(capsys):
    assert main(["list"]) == 0
    printed = capsys.readouterr().out
    for declaration in (declaration for variants in ZOO.values() for declaration in variants):
        assert declaration in printed
        assert isinstance(
            eval(declaration, {name: getattr(vz.models, name) for name in dir(vz.models)}), vz.models.Model
        )
