"""From lines of text to a rectangle of numbers, with its titles, headings and labels set apart."""

import math
import re
from dataclasses import dataclass
from typing import IO

import numpy as np

from ppm.io.opening import FileError
from ppm.io.tables.text import TextLine, cells_of, read_text, separator_of

_DECIMAL = r"(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?({_DECIMAL}(/[1-9]\d*\.?\d*)?|nan|inf(inity)?)", re.IGNORECASE)
# What stands where a number should: a spreadsheet's error, a missing value, an accountant's negative, a slip of the
# finger, a unit that we do not know, NumPy's mark for what it left out.
_BROKEN = re.compile(
    r"(?i:#[A-Z/0]+[!?]?|n/?a|null|none|-?pi(/\d+)?)|\([\d.]+\)|[\d.]+-|\.\.\.|[-+]?[Ol]?[\d.]*\d[\d.Ol]*"
    r"|[-+~<>=$€£(\[]*\d[\d.,']*\s?[^\d\s.]{0,3}[\d.]*[)\]]*"
)
_PIECE = re.compile(r"""[^\s,;|"':=]+""")
_DATE_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d(T[\d:.+Z]+)?|\d\d?([./-])\d\d?\2\d{4}|\d\d?:\d\d(:\d\d)?")
_LABEL_HEADING = re.compile(r"|index|row|unnamed: 0", re.IGNORECASE)
_MACHINE_HEADING = re.compile(r"[A-Za-z_]*\d+")


@dataclass(frozen=True)
class NumberTable:
    """A rectangle of numbers, and what stood around it.

    Attributes:
        cells: As they are written, without columns of labels or words.
        lines: The line of each row.
        names: Each column's heading, or nothing.
        words: Everything else: titles, headings, comments and units.
        is_literal: Whether the numbers stood in brackets.
        as_decimals: The other reading of a file whose every line is like ``1,5``, which may be two numbers or one.
    """

    values: np.ndarray
    cells: list[list[str]]
    lines: list[int]
    names: list[str]
    words: str
    is_literal: bool
    as_decimals: np.ndarray | None


def read_table(file: IO[bytes], name: str) -> NumberTable:
    text = read_text(file, name)
    titles, body = _split_titles(text.lines, name)
    count = None if text.is_literal else _take_size(body)
    separator = separator_of([line.text for line in body])
    rows = [cells_of(line.text, separator) for line in body]
    names = cells_of(titles[-1].text, separator) if titles else []
    if len(rows) > 1 and not text.is_literal and body[0].text[0] != "0" and _heads_labelled_rows(rows):
        names, body = rows.pop(0), body[1:]

    width = max(map(len, rows))
    if separator and len(names) > width and all(line.text.rstrip(" ").endswith(separator) for line in body):
        raise FileError(f"{name} has no values under the heading {names[width][:40]!r}. Fill or remove that column.")
    if len(names) == width - 1 > 0 and _has_unheaded_labels(rows, body, names):
        names = ["", *names]
    labelled = len(names) == width > 1 and _LABEL_HEADING.fullmatch(names[0]) and _are_labels(rows, names[0])
    columns = [at for at in range(bool(labelled), width) if any(_is_numeric(row[at]) for row in rows if at < len(row))]
    cells = [[row[at] for at in columns or range(width) if at < len(row)] for row in rows]
    lines = [line.number for line in body]
    values = _rectangle(cells, lines, name) / text.divisor

    if count is not None and count[1] not in ([values.size], [len(values)], [*values.shape], [*values.shape[::-1]]):
        raise FileError(
            f"{name}, line {lines[0]}: {values.shape[1]} numbers, but line {count[0]} has {len(count[1])}. Give every "
            "line as many."
        )
    if titles and not text.is_literal:
        _check_title(titles[-1], names, values, name)
    names = [names[at] for at in columns] if len(names) >= width else []
    pairs = separator == "," and not names and all(re.fullmatch(r"-?\d+,\d+", line.text.strip()) for line in body)
    as_decimals = np.array([_value(line.text) for line in body]) if pairs else None
    words = "\n".join([*(title.text for title in titles), *text.remarks])
    return NumberTable(values, cells, lines, names, words, text.is_literal, as_decimals)


def counts_rows(column: np.ndarray) -> bool:
    """Whether these go up by one, from 0 or 1."""
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _split_titles(lines: list[TextLine], name: str) -> tuple[list[TextLine], list[TextLine]]:
    """The titles and headings, and the rest. A first row with a slip in it is not one of them."""
    kinds = [[_is_numeric(piece) for piece in _PIECE.findall(_DATE_OR_TIME.sub("date", line.text))] for line in lines]
    last = next((kind for kind in reversed(kinds) if any(kind)), None)
    if last is None:
        raise FileError(f"{name} holds no rows of numbers.")
    for at, kind in enumerate(kinds):
        follows_heading = at > 0 and len(kinds[at - 1]) == len(last)
        is_slip = (len(kind) == len(last) or sum(kind) >= sum(last) > 1) and 2 * sum(kind) > len(kind)
        is_row = kind == last or (any(kind) and all(kind)) or (kind[:1] == [True] and 2 * sum(kind) > len(kind))
        if is_row or is_slip or (follows_heading and sum(kind) >= sum(last) >= len(kind) - 1):
            break
    titles, body = lines[:at], lines[at:]
    if len(body) == 1:  # a name may lead a single line, as in "angles: 0, 45"
        label = re.match(r"\s*[^\W\d][^:=]*[:=]", body[0].text)
        if label and not re.search(r"(?<![\w.])\d", label[0]):
            return [TextLine(body[0].number, label[0]), *titles], [
                TextLine(body[0].number, body[0].text[label.end() :])
            ]
    return titles, body


def _take_size(body: list[TextLine]) -> tuple[int, list[int]] | None:
    """Remove a first line of one or two whole numbers above longer rows, and return it. It must give their size."""
    if len(body) < 2 or not re.fullmatch(r"\s*[1-9]\d*([\s;]+[1-9]\d*)?[\s,;]*", body[0].text):
        return None
    size = [int(number) for number in re.findall(r"\d+", body[0].text)]
    separator = separator_of([line.text for line in body[1:]])
    if any(len(cells_of(line.text, separator)) <= len(size) for line in body[1:]):
        return None
    return body.pop(0).number, size


def _heads_labelled_rows(rows: list[list[str]]) -> bool:
    """Whether the first row is the 0, 1, 2… of pandas, with nothing above the labels of the rows."""
    heading = rows[0][1:] if rows[0][0] == "" else rows[0]
    is_short = all(len(row) == len(heading) + 1 and row[0] for row in rows[1:])
    return is_short and heading == [str(column) for column in range(len(heading))]


def _has_unheaded_labels(rows: list[list[str]], body: list[TextLine], names: list[str]) -> bool:
    """R's ``write.table`` and a printed data frame have one heading too few."""
    quoted = all(re.match(r'\s*"[^"]*"[^"]*$', line.text) for line in body)
    return (quoted or all(_MACHINE_HEADING.fullmatch(name) for name in names)) and _are_labels(rows, "row")


def _are_labels(rows: list[list[str]], heading: str) -> bool:
    """pandas and R leave the heading of their row labels empty. Under any other, the labels must count the rows."""
    firsts = [row[0] for row in rows]
    return not heading or (all(cell.isdecimal() for cell in firsts) and counts_rows(np.array(firsts, dtype=float)))


def _check_title(title: TextLine, names: list[str], values: np.ndarray, name: str) -> None:
    """The line above the numbers may be a name and the first of them, as in "theta: 0"."""
    pieces = _PIECE.findall(_DATE_OR_TIME.sub("date", title.text))
    numbers: list[float] = []
    while pieces and _NUMBER.fullmatch(pieces[-1]):
        numbers.insert(0, _value(pieces.pop()))
    is_heading = len(names) == values.shape[1] > 1 and not any(_NUMBER.fullmatch(name) for name in names)
    if not numbers or is_heading or numbers in ([len(values)], [values.size], [*values.shape]):
        return
    if 1 in values.shape and is_monotonic(values.ravel()):
        may_belong = is_monotonic(np.concatenate([numbers, values.ravel()]))
    else:
        may_belong = len(numbers) == values.shape[1]
    if may_belong:
        raise FileError(
            f"{name}, line {title.number}: {title.text.strip()[:40]!r} may be a title, or hold the first numbers. "
            "Start the line with # if it is a title, or else remove its words."
        )


def _rectangle(cells: list[list[str]], lines: list[int], name: str) -> np.ndarray:
    for number, row in zip(lines, cells, strict=True):
        for cell in row:
            if not _NUMBER.fullmatch(cell) or not math.isfinite(_value(cell)):
                problem = f"{cell[:40]!r} is not a finite number" if cell else "a cell is empty"
                raise FileError(f"{name}, line {number}: {problem}. Correct it, or start the line with # to skip it.")
        if len(row) != len(cells[0]):
            raise FileError(
                f"{name}, line {number}: {len(row)} numbers, but line {lines[0]} has {len(cells[0])}. Give every line "
                "as many."
            )
    return np.array([[_value(cell) for cell in row] for row in cells])


def _is_numeric(cell: str) -> bool:
    """Whether ``cell`` is a number, or was meant as one."""
    return bool(_NUMBER.fullmatch(cell) or (_BROKEN.fullmatch(cell) and not _DATE_OR_TIME.fullmatch(cell)))


def _value(cell: str) -> float:
    above, _, below = cell.lower().replace(",", ".").replace("d", "e").partition("/")  # Fortran's exponent is a D
    return float(above) / float(below or 1)
