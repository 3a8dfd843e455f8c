"""The demos, the notebooks and the manual's code all run."""

import importlib
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from problems import WORLD

import notebooks
import rbfenicsx as rb

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMPLEX_DEMOS = {"helmholtz", "acoustic_wave", "pgd_wave"}
PARALLEL_DEMOS = {"blocks", "rod", "stokes", "helmholtz", "hole", "transient", "radius"}


def demo_marks(name):
    build = pytest.mark.complex if name in COMPLEX_DEMOS else pytest.mark.real
    return [build] if name in PARALLEL_DEMOS else [build, pytest.mark.serial]


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def elsewhere(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "name",
    [pytest.param(p.stem, marks=demo_marks(p.stem)) for p in sorted((ROOT / "demos").glob("*.py"))],
)
def test_demo(name, capsys):
    importlib.import_module(name).main(quick=True)
    out = capsys.readouterr().out
    assert bool(out) == (WORLD.rank == 0)
    assert not re.search(r"below the true error: [1-9]", out)


def test_the_readme_example():
    names = {}
    exec(code_blocks(ROOT / "README.md")[0], names)
    result, truth = names["result"], names["problem"].evaluate({"k": 2.0, "q": 1.0})
    assert (
        abs(result.outputs["mean"] - truth.outputs["mean"]) <= result.output_bounds["mean"] < 1e-9
    )
    assert rb.load("plate.rbm").size == names["model"].size


@pytest.mark.serial
@pytest.mark.real
class TestOnce:
    @pytest.mark.parametrize("page", [p for p in PAGES[1:] if code_blocks(p)], ids=lambda p: p.name)
    def test_code_blocks_run(self, page):
        names = {}
        for block in code_blocks(page):
            exec(compile(block, str(page), "exec"), names)
        assert names["rb"] is rb

    @pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
    def test_links_lead_somewhere(self, page):
        targets = re.findall(
            r"\]\((?!https?:)([^)#\s]+)[^)\s]*\)",
            re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL),
        )
        assert [target for target in targets if not (page.parent / target).exists()] == []

    def test_the_reference_lists_every_public_name(self):
        text = (ROOT / "docs" / "api.md").read_text()
        names = [*rb.__all__, *rb.uq.__all__, *rb.spectral.__all__, *rb.plot.__all__]
        assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []

    @pytest.mark.parametrize("name", notebooks.TUTORIALS)
    def test_notebook_is_in_step_and_runs(self, name):
        text = (ROOT / "notebooks" / f"{name}.ipynb").read_text()
        assert text == notebooks.notebook_text(name), "Run `make notebooks`."
        notebook = nbformat.reads(text.replace("    main()", "    main(quick=True)"), 4)
        nbclient.execute(notebook, timeout=300)
        # A widget keeps the errors of its callback to itself.
        assert '"output_type": "error"' not in nbformat.writes(notebook)
        assert notebook.cells[-1].outputs
