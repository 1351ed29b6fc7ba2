"""Numbers in text, as editors, spreadsheets, NumPy, MATLAB and pandas save them."""

import codecs
import csv
import math
import re
import unicodedata
from dataclasses import dataclass
from typing import IO

import numpy as np

from ppm.io.limits import MAX_TEXT_BYTES
from ppm.io.opening import FileError

NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
# What stands where a number should: a spreadsheet's error, a missing value, an accountant's negative.
BROKEN = re.compile(r"#[A-Z/0]+[!?]?|n/?a|null|none|\([\d.]+\)|[\d.]+-", re.IGNORECASE)
PIECE = r"""[^\s,;|"'\[\]]+"""
UNIT_AFTER_NUMBER = re.compile(r"(?<=[\d.]) ?(°|deg(ree)?s?\b|rad(ian)?s?\b)", re.IGNORECASE)
COMMENT = re.compile(r"""^[\s"']*(%|```).*|(#(?![A-Z/]+[!?0]|N/A)|//).*""")
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Table:
    """A rectangle of numbers, and the words around it.

    Attributes:
        values: (rows, columns), without a column of row labels.
        names: Each column's heading, or nothing.
        words: Everything that is not a finite number: titles, headings, comments and units.
        as_decimals: The other reading of a file whose every line is like ``1,5``, which may be two numbers or one.
    """

    values: np.ndarray
    names: list[str]
    words: str
    as_decimals: np.ndarray | None


def read_table(file: IO[bytes], name: str) -> Table:
    # The rows of a matrix in brackets may share a line: [1 2; 3 4] in MATLAB, [[1, 2], [3, 4]] in Python.
    text = re.sub(r"\],\s*(?=\[)", "]\n", _decode(file, name))
    text = re.sub(r"\[[^][]*\]", lambda matrix: re.sub(r";[ \t]*(?=\S)", "\n", matrix[0]), text)
    words = [match.group() for line in text.splitlines() if (match := COMMENT.search(line))]
    words += {match.group(1) for match in UNIT_AFTER_NUMBER.finditer(text)}
    lines = {
        number: line
        for number, raw in enumerate(text.splitlines(), start=1)
        if (line := UNIT_AFTER_NUMBER.sub("", COMMENT.sub("", raw))).strip(" \t,;|\"'[]")
    }
    heading = _take_heading(lines, name)
    separator = _separator(list(lines.values()))
    rows = {number: _cells(line, separator) for number, line in lines.items()}
    names = _cells(heading[-1], separator) if heading else []
    if _numbers_the_columns(list(rows.values())):
        names = rows.pop(min(rows))

    if (
        separator
        and len(names) > (width := max(map(len, rows.values())))
        and all(x.rstrip(" ").endswith(separator) for x in lines.values())
    ):
        raise FileError(f"{name} has no values under the heading {names[width][:40]!r}. Fill or remove that column.")
    columns = _columns_of_numbers(list(rows.values()), names)
    values = _rectangle({number: [row[at] for at in columns if at < len(row)] for number, row in rows.items()}, name)
    names = [names[at] for at in columns] if len(names) > max(columns) else []
    doubtful = separator == "," and not names and all(re.fullmatch(r"-?\d+,\d+", x.strip()) for x in lines.values())
    as_decimals = np.array([[_number(line)] for line in lines.values()]) if doubtful else None
    return Table(values, names, "\n".join([*heading, *words]), as_decimals)


def _decode(file: IO[bytes], name: str) -> str:
    raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise FileError(f"{name} is above the limit of {MAX_TEXT_BYTES // 2**20} MB for a text file. Save it as .npy.")
    if raw.startswith(b"PK\x03\x04"):
        raise FileError(f"{name} is a spreadsheet or an archive. Save the numbers as CSV or .npy.")
    encoding = next((encoding for mark, encoding in BYTE_ORDER_MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can garble only a heading.
        text = raw.decode("cp1252", errors="replace")
    text = text.replace("º", "°").replace("π", " pi ").rstrip("\0\x1a")
    if "\0" in text:
        raise FileError(f"{name} is not text, nor any other format that we read.")
    lookalikes = str.maketrans("−–“”‘’", "--\"\"''", "\ufeff\u200b\u200e\u200f")
    return unicodedata.normalize("NFKC", text).translate(lookalikes)


def _take_heading(lines: dict[int, str], name: str) -> list[str]:
    """Remove and return the titles and headings above the numbers. A first row with a slip in it is not one of them."""
    kinds = {
        number: [bool(NUMBER.fullmatch(piece) or BROKEN.fullmatch(piece)) for piece in re.findall(PIECE, line)]
        for number, line in lines.items()
    }
    last = next((kind for kind in reversed(kinds.values()) if any(kind)), None)
    if last is None:
        raise FileError(f"{name} holds no rows of numbers.")

    heading: list[str] = []
    for number, kind in kinds.items():
        follows_heading = bool(heading) and len(re.findall(PIECE, heading[-1])) == len(last)
        if kind == last or 2 * sum(kind) > len(kind) or (follows_heading and sum(kind) >= sum(last) >= len(kind) - 1):
            break
        heading.append(lines.pop(number))
    return heading


def _columns_of_numbers(rows: list[list[str]], names: list[str]) -> list[int]:
    """All columns but margins, row labels, and those of words such as file names and remarks."""
    width = max(map(len, rows))
    labelled = len(names) > 1 and not names[0]  # pandas and R leave the heading of their row labels empty
    return [
        at
        for at in range(labelled, width)
        if any(NUMBER.fullmatch(row[at]) or BROKEN.fullmatch(row[at]) for row in rows if at < len(row))
    ] or list(range(width))


def _separator(lines: list[str]) -> str | None:
    """The mark between cells, or None for white space. A comma is one only where it cannot be a decimal mark."""
    lines = [line.strip(" \t[];") for line in lines]
    for mark in ";|":
        if any(mark in line for line in lines):
            return mark
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    with_commas = [piece for line in unquoted for piece in line.split() if "," in piece]
    if not with_commas:
        return "\t" if all("\t" in line and " " not in line for line in lines) else None
    if not all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", piece) for piece in with_commas) or "." in "".join(lines):
        return ","
    # Every comma stands between two digits. It separates only if each line is such a pair, as in "1,2" but not "0,05".
    return "," if all(re.fullmatch(r"-?\d+,(0|[1-9]\d*)", line) for line in unquoted) else None


def _cells(line: str, separator: str | None) -> list[str]:
    line = re.sub(r"[\[\]]", "", line).rstrip("; \t")
    cells = line.split() if separator is None else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers_the_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is the 0, 1, 2… with which pandas heads columns that have no names."""
    if len(rows) < 2:
        return False
    labelled = not rows[0][0]
    heading = rows[0][labelled:]
    if heading != [str(column) for column in range(len(heading))]:
        return False
    if labelled:
        return all(row[0] for row in rows[1:])
    all_decimals = all(re.search(r"[.,eE]", cell) for row in rows[1:] for cell in row)
    # A lone 0 is more likely the first angle, unless the next line repeats it.
    return all_decimals and (len(heading) > 1 or re.fullmatch(r"0[.,]0*", rows[1][0]) is not None)


def _rectangle(rows: dict[int, list[str]], name: str) -> np.ndarray:
    first, width = next((number, len(row)) for number, row in rows.items())
    for number, row in rows.items():
        for cell in row:
            if not NUMBER.fullmatch(cell) or not math.isfinite(_number(cell)):
                problem = f"{cell[:40]!r} is not a finite number" if cell else "a cell is empty"
                raise FileError(f"{name}, line {number}: {problem}. Correct it, or start the line with # to skip it.")
        if len(row) != width:
            raise FileError(
                f"{name}, line {number}: {len(row)} numbers, but line {first} has {width}. Give every line as many."
            )
    return np.array([[_number(cell) for cell in row] for row in rows.values()])


def _number(cell: str) -> float:
    return float(cell.lower().replace(",", ".").replace("d", "e"))  # Fortran writes exponents with a D
