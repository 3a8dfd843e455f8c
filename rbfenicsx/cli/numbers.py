"""Numbers as people and spreadsheets write them."""

import re

_GROUPING = " '\u00a0\u202f\u2009\u2019"
_COULD_BE_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}dD", ".ee", other + _GROUPING) for mark, other in (".,", ",.")
}


def tidy(cell: str) -> str:
    return cell.strip().replace("\u2212", "-")


def read_number(cell: str, mark: str) -> float | None:
    """The cell's value with this decimal mark, or None if it has none."""
    return float(cell.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def mark_shown_by(cell: str) -> str | None:
    """The decimal mark, if the cell is a number with only one of the two."""
    marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
    return marks[0] if len(marks) == 1 else None


def is_ambiguous(cell: str) -> bool:
    """Whether the cell is like 1,234: one and a bit, or over a thousand."""
    return _COULD_BE_EITHER.fullmatch(cell) is not None
