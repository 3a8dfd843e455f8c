"""Reads named columns of numbers from a table, however it was saved."""

import codecs
import csv
import io
import itertools
import unicodedata
from collections.abc import Iterator, Sequence
from typing import BinaryIO

from rbfenicsx.cli.numbers import is_ambiguous, mark_shown_by, read_number, tidy
from rbfenicsx.errors import InputError

_DELIMITERS = ";\t,| "
_SUMMARIES = ("total", "totals", "grand total", "subtotal", "sum")
_HEADER_ROWS = 100
_LONGEST_LINE = 2**24
_BYTE_ORDER_MARKS = [
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
]


def _encoding_of(start: bytes, given: str | None) -> str:
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("The table is a workbook. Save the sheet as CSV.")
    for marks, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(marks):
            return encoding
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise InputError(f"There is no encoding {given!r}. Try cp1252 or latin-1.") from None
        return given
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


def _plain(name: str) -> str:
    """A column's name without what editors, and our own guard against formulas, add to it."""
    return "".join(unicodedata.normalize("NFKC", name).split()).lstrip("\ufeff#").replace("'", "")


class Table:
    """The rows of a seekable file, in constant memory. Other columns are ignored.

    Args:
        names: The columns to read. The header is the first row that has them all.
        decimal, encoding: Detected unless given.
    """

    def __init__(
        self, file: BinaryIO, names: Sequence[str], decimal: str | None, encoding: str | None
    ) -> None:
        self._names = names
        encoding = _encoding_of(file.read(256), encoding)
        # Bytes of a legacy code page matter only in a name or a number, and both are checked.
        self._text = io.TextIOWrapper(file, encoding, errors="replace", newline="")
        self._find_header()
        shown = (mark_shown_by(cell) for _, cells in self._cells() for cell in cells)
        self._mark = decimal or next(filter(None, shown), None)

    def _lines(self, delimiter: str) -> Iterator[str]:
        self._text.seek(0)
        while line := self._text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise InputError("The table has a line of over 16 million characters. Is it CSV?")
            # Old editors end a file with Ctrl-Z.
            line = line.replace("\x1a", "")
            yield line.strip().replace("\t", " ") if delimiter == " " else line

    def _rows(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(self._lines(delimiter), delimiter=delimiter, skipinitialspace=True)
        start = 1
        try:
            for row in reader:
                if any(cell.strip() for cell in row):
                    yield start, row
                start = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"Row {start} is not CSV: {error}. Is a quote left open?") from error

    def _places(self, row: list[str]) -> dict[str, list[int]]:
        """Where each name stands, in any case of letters if that confuses no two names."""
        cells, wanted = list(map(_plain, row)), list(map(_plain, self._names))
        folded = [name.casefold() for name in wanted]
        places = {}
        for name, plain in zip(self._names, wanted, strict=True):
            places[name] = [i for i, cell in enumerate(cells) if cell == plain]
            if not places[name] and folded.count(plain.casefold()) == 1:
                places[name] = [
                    i for i, cell in enumerate(cells) if cell.casefold() == plain.casefold()
                ]
        return places

    def _find_header(self) -> None:
        candidates: list[tuple] = []
        for delimiter in _DELIMITERS:
            try:
                for number, row in itertools.islice(self._rows(delimiter), _HEADER_ROWS):
                    places = self._places(row)
                    missing = [name for name, found in places.items() if not found]
                    # Spaces separate columns only if nothing else does: a title has spaces too.
                    order = (len(missing), delimiter == " ", number, len(candidates))
                    candidates.append((order, delimiter, row, places, missing))
            except InputError:
                if delimiter == _DELIMITERS[-1] and not candidates:
                    raise
        if not candidates:
            raise InputError(f"The table is empty. It needs the columns {list(self._names)}.")
        order, self._delimiter, self._header, places, missing = min(candidates)
        self._header_row = order[2]
        if missing:
            raise InputError(
                f"The header (row {self._header_row}?) has no column {missing[0]!r}. The table "
                f"needs {list(self._names)}; if it has them, try --encoding."
            )
        if twice := [name for name, found in places.items() if len(found) > 1]:
            raise InputError(
                f"Row {self._header_row} has the column {twice[0]!r} twice. Rename one."
            )
        self._columns = [found[0] for found in places.values()]

    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        width = max((i + 1 for i, cell in enumerate(self._header) if cell.strip()), default=0)
        for number, row in self._rows(self._delimiter):
            if number <= self._header_row or row == self._header:
                continue
            spills = any(cell.strip() for cell in row[len(self._header) :])
            if spills or (self._delimiter == " " and len(row) != width):
                raise InputError(
                    f"Row {number} has {len(row)} cells and the header {len(self._header)}. Put "
                    "quotes around a cell that holds the separator, such as a decimal comma."
                )
            if any(cell.strip(" :").casefold() in _SUMMARIES for cell in row):
                raise InputError(
                    f"Row {number} looks like a total, not a point. Delete or rename it."
                )
            yield number, [tidy(row[i]) if i < len(row) else "" for i in self._columns]

    def __iter__(self) -> Iterator[tuple[int, list[float]]]:
        """The number of each row, and its values in the order of the names."""
        # Where no cell tells, semicolons suggest a decimal comma, and all else a point.
        mark = self._mark or ("," if self._delimiter == ";" and len(self._header) > 1 else ".")
        for number, cells in self._cells():
            values = []
            for name, cell in zip(self._names, cells, strict=True):
                if self._mark is None and mark not in cell and is_ambiguous(cell):
                    fault = f"{cell!r} can be read in two ways. Pass --decimal . or --decimal ,"
                elif (value := read_number(cell, mark)) is not None:
                    values.append(value)
                    continue
                elif cell:
                    fault = f"{cell[:40]!r} is not a number with the decimal mark {mark!r}."
                else:
                    fault = "the cell is empty. Fill it in, or delete the row."
                raise InputError(f"Row {number}, column {name!r}: {fault}")
            yield number, values
