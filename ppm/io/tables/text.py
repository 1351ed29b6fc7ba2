"""From bytes to lines of cells, without the encoding, comments and syntax of the program that wrote them."""

import codecs
import csv
import re
import unicodedata
from typing import IO, NamedTuple

from ppm.io.limits import MAX_TEXT_BYTES
from ppm.io.opening import FileError

_UNIT_AFTER_NUMBER = re.compile(r"(?<=[\d.]) ?(°|deg(ree)?s?\b|rad(ian)?s?\b)", re.IGNORECASE)
_COMMENT = re.compile(
    r"""^[\s"']*(%|```).*|(#(?![A-Z/]+[!?0]|N/A)|//).*|(?<=[\s;])%.*"""
    r"|^(Name: .*, )?(Length: \d+, )?dtype: \w+$|^\[\d+ rows x \d+ columns\]$|^[ |:]*(-{3,}[ |:+]*)+$|^sep=.$"
)
_CALL = r"(?:(?:np|numpy|torch|jnp)\.)?(?:array|asarray|tensor|matrix|c)\("
# name = array([…], dtype=float32) / 16;  with anything but the brackets left out, or R's c(…).
_LITERAL = re.compile(
    rf"^[ \t]*(?P<name>[^\W\d][\w.]*\s*(?:=|<-|:)\s*)?(?:(?:{_CALL}\s*)?(?P<body>\[[^=]*\])|c\((?P<list>[^()]*)\))"
    r"(?:\s*,\s*dtype=[\w.'\"]+)?\s*\)?(?:\s*\.?/\s*(?P<divisor>\d+\.?\d*))?'?[ \t;]*$",
    re.MULTILINE,
)
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class TextLine(NamedTuple):
    number: int
    text: str


class Text(NamedTuple):
    """A file's lines that hold anything.

    Attributes:
        remarks: Its comments, units and variable names.
        is_literal: Whether the numbers stood in brackets, where there are no headings and counts.
        divisor: The 16 of ``[1 2 1] / 16``.
    """

    lines: list[TextLine]
    remarks: list[str]
    is_literal: bool
    divisor: float


def read_text(file: IO[bytes], name: str) -> Text:
    raw = _decode(file, name).splitlines()
    remarks = [match.group() for line in raw if (match := _COMMENT.search(line))]
    text = "\n".join(_COMMENT.sub("", line) for line in raw)
    remarks += {match.group(1) for match in _UNIT_AFTER_NUMBER.finditer(text)}
    # R prints the numbers of rows and columns as [1,] and [,1].
    text = re.sub(r"\[(\d+,|,\d+)\]|^ *\[\d+\](?= +[-\d])", "", _UNIT_AFTER_NUMBER.sub("", text), flags=re.MULTILINE)

    literal = _LITERAL.search(text)
    if literal is None or re.search(r"\d", text[literal.end() :]) or not re.search(r"\d", literal[0]):
        return Text(_lines(text, 1), remarks, False, 1.0)
    part = "body" if literal["body"] else "list"
    rows = _rows_of_literal(literal[part], 1 + text.count("\n", 0, literal.start(part)))
    remarks.append(literal["name"] or "")
    return Text(_lines(text[: literal.start()], 1) + rows, remarks, True, float(literal["divisor"] or 1) or 1.0)


def separator_of(lines: list[str]) -> str | None:
    """The mark between cells, or None for white space. A comma is one only where it cannot be a decimal mark."""
    lines = [line.strip(" \t;") for line in lines]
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


def cells_of(line: str, separator: str | None) -> list[str]:
    line = line.rstrip("; \t")
    if separator is None:
        cells = re.findall(r'"[^"]*"|\S+', line)
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip(" \t\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _lines(text: str, first: int) -> list[TextLine]:
    return [TextLine(number, line) for number, line in enumerate(text.split("\n"), first) if line.strip(" \t,;|\"'")]


def _rows_of_literal(body: str, first: int) -> list[TextLine]:
    """In [[1, 2], [3, 4]] and [1 2; 3 4] a row may share its line, and a long one may take several."""
    body = re.sub(r"\.\.\.(?=[ \t]*\n)", "\\\\", body)  # MATLAB's mark that a row goes on
    lines = [line for line in re.sub(r"[][]", " ", body).split("\n") if line.strip()]
    is_wrapped = any(line.rstrip().endswith((",", "\\")) for line in lines) or (
        ";" not in body and len({len(line.replace(",", " ").split()) for line in lines}) > 1
    )
    row = r"[^][]+" if body.count("[") > 1 else r"[^][;]+" if is_wrapped else r"[^][;\n]+"
    rows, number, position = [], first, 0
    for match in re.finditer(row, body):
        if cells := re.sub(r"[\s,;\\]+", " ", match[0]).strip():
            start = match.end() - len(match[0].lstrip())
            number, position = number + body.count("\n", position, start), start
            rows.append(TextLine(number, cells))
    return rows


def _decode(file: IO[bytes], name: str) -> str:
    raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise FileError(f"{name} is above the limit of {MAX_TEXT_BYTES // 2**20} MB for a text file. Save it as .npy.")
    if raw.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise FileError(f"{name} is a spreadsheet or an archive. Save the numbers as CSV or .npy.")
    encoding = next((encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), "utf-8")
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
    lookalikes = str.maketrans("−–“”‘’⁄", "--\"\"''/", "\ufeff\u200b\u200e\u200f")
    # Normalising would turn 22½ into 221/2, and 10² into 102.
    text = re.sub(r"(?<=\d)(?=[¼-¾⅐-⅞²³¹⁰-⁹])", "?", text)
    return unicodedata.normalize("NFKC", text).translate(lookalikes)
