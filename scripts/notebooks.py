"""Makes the notebooks from the demos, which are their one source."""

from pathlib import Path

import jupytext

ROOT = Path(__file__).resolve().parent.parent
TUTORIALS = ("rod", "design", "sliders")


def notebook_text(name: str) -> str:
    notebook = jupytext.read(ROOT / "demos" / f"{name}.py")
    notebook.metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}
    }
    for number, cell in enumerate(notebook.cells):
        # Random ids would make every run look like a change.
        cell.id, cell.metadata = f"{name}-{number}", {}
    return jupytext.writes(notebook, "ipynb") + "\n"


if __name__ == "__main__":
    for tutorial in TUTORIALS:
        path = ROOT / "notebooks" / f"{tutorial}.ipynb"
        path.write_text(notebook_text(tutorial), encoding="utf-8")
