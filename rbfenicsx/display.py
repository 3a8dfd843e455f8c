"""Results that show themselves in a terminal and in a notebook."""

import html
from collections.abc import Sequence
from typing import Any

from rbfenicsx.errors import DependencyError


class Report:
    """A heading, a table and notes, as text or as HTML."""

    def _heading(self) -> Sequence[str]:
        """The title, and any lines that go under it."""
        raise NotImplementedError

    def _rows(self) -> Sequence[Sequence[str]]:
        """The table, its header first."""
        return []

    def _notes(self) -> Sequence[str]:
        return []

    def __str__(self) -> str:
        (title, *lines), rows = self._heading(), self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n  ".join([title, *lines, *self._notes()])

    def _repr_html_(self) -> str:
        title, *lines = map(html.escape, self._heading())
        table = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for i, row in enumerate(self._rows())
            for tag in ["td" if i else "th"]
        )
        heading = "<br>".join([f"<b>{title}</b>", *lines])
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<p>{heading}</p>" + (f"<table>{table}</table>" if table else "") + notes


def subplots(columns: int, width: float, height: float, **options: Any) -> tuple[Any, Any]:
    """A figure with a row of axes. Matplotlib is imported on first use."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise DependencyError("Plots need matplotlib. Run pip install matplotlib.") from error
    return pyplot.subplots(1, columns, figsize=(width, height), layout="constrained", **options)
