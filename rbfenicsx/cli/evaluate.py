"""`rbfenicsx eval`: a table of parameters in, a table of outputs and bounds out."""

import argparse
import csv
import io
import itertools
import math
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rbfenicsx.cli.table import Table
from rbfenicsx.errors import ParameterError
from rbfenicsx.online.container import replacing
from rbfenicsx.online.model import Model, load

_BATCH = 2048


def _as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula, whichever separator it splits at."""
    pieces = name.replace("\r", " ").replace("\n", " ").replace("\t", " ").split(";")
    formula = tuple("=+-@\uff1d\uff0b\uff0d\uff20")
    return ";".join("'" * piece.lstrip(' "').startswith(formula) + piece for piece in pieces)


def _distinct(names: Sequence[str]) -> list[str]:
    """An output may be named like a parameter or another column; the later one gains a "_"."""
    seen: dict[str, None] = {}
    for name in names:
        while name in seen:
            name += "_"
        seen[name] = None
    return list(seen)


def _columns(
    model: Model, points: np.ndarray, options: argparse.Namespace
) -> list[tuple[str, Any]]:
    """A row for each point, or for each point and step of a time-dependent model."""
    result = model.evaluate(points, size=options.size, extrapolate=options.extrapolate)
    steps = math.prod(result.error_bound.shape[1:])
    columns = [(model.parameters._label(i), np.repeat(x, steps)) for i, x in enumerate(points.T)]
    if result.error_bound.ndim > 1:
        columns.append(("step", np.tile(np.arange(steps), len(points))))
    for name, value in result.outputs.items():
        parts = [(f"{name}_real", value.real), (f"{name}_imag", value.imag)]
        columns += parts if np.iscomplexobj(value) else [(name, value)]
        columns.append((f"{name}_bound", result.output_bounds[name]))
    certified = np.where(result.certified, "true", "false")
    return [*columns, ("error_bound", result.error_bound), ("certified", certified)]


def _text(model: Model, table: Table, options: argparse.Namespace) -> Iterator[str]:
    rows, first = iter(table), True
    while (batch := list(itertools.islice(rows, _BATCH))) or first:
        points = np.array([values for _, values in batch]).reshape(
            len(batch), model.parameters.size
        )
        try:
            names, columns = zip(*_columns(model, points, options), strict=True)
        except ParameterError:
            for (number, _), point in zip(batch, points, strict=True):
                _check_row(model, number, point, options.extrapolate)
            raise
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if first:
            writer.writerow(map(_as_text, _distinct(names)))
        writer.writerows(zip(*(column.ravel().tolist() for column in columns), strict=True))
        first = False
        yield text.getvalue()


def _check_row(model: Model, number: int, point: np.ndarray, extrapolate: bool) -> None:
    try:
        model._table(model.parameters._points(point, extrapolate)[0])
    except ParameterError as error:
        message = str(error).replace("extrapolate=True", "--extrapolate")
        raise ParameterError(f"Row {number}: {message}") from error


def evaluate_table(options: argparse.Namespace) -> int:
    model = load(options.model)
    names = [model.parameters._label(i) for i in range(model.parameters.size)]
    with ExitStack() as stack:
        piped = options.table == "-"
        source: BinaryIO = (
            sys.stdin.buffer if piped else stack.enter_context(open(options.table, "rb"))
        )
        if not source.seekable():
            # The header and the decimal mark are found by reading ahead.
            spool = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(source, spool)
            spool.seek(0)
            source = spool
        table = Table(source, names, options.decimal, options.encoding)
        target = (
            stack.enter_context(replacing(Path(options.output)))
            if options.output
            else sys.stdout.buffer
        )
        for text in _text(model, table, options):
            target.write(text.encode())
            target.flush()
    return 0
