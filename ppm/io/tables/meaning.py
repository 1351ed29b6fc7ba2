"""A table as a list or as a matrix. Only here can a first number turn out to be a count or a heading."""

import re
from typing import IO

import numpy as np

from ppm.io.opening import FileError
from ppm.io.tables.layout import NumberTable, counts_rows, is_monotonic, read_table

_COUNTER = re.compile(r"view|frame|index|image|projection|no\.?|nr\.?|number", re.IGNORECASE)


def read_matrix(file: IO[bytes], name: str) -> np.ndarray:
    """All the numbers of a file, in their rows and columns."""
    table = read_table(file, name)
    values = table.values
    if table.as_decimals is not None and not values[:, 0].any():
        raise FileError(
            f"{name} may be two columns or one with decimal commas: its line {table.lines[0]} is "
            f"'0,{values[0, 1]:.0f}'. Use decimal points, or put a space between the columns."
        )
    if values.shape[1] == 1:
        return values[1:] if _starts_like_pandas(table) and _repeats_zero(table) else values
    if table.cells[0] == ["2", "2"] and len(values) == 3 and not table.names and not table.is_literal:
        raise _doubt(table, name, "the size")
    if not _starts_like_pandas(table):
        return values
    rest = values[1:]
    is_square = rest.shape[0] == rest.shape[1]
    if _has_decimals_below(table) or (is_square and len(rest) > 2 and np.array_equal(rest, rest[::-1, ::-1])):
        return rest
    if values.shape[0] == values.shape[1]:
        return values
    raise _doubt(table, name, "a heading")


def read_list(file: IO[bytes], name: str, heading: re.Pattern[str]) -> tuple[np.ndarray, str, str]:
    """The one list in a file, or the column whose name matches ``heading``; that name; and the file's other words."""
    table = read_table(file, name)
    values = table.values
    if table.as_decimals is not None and len(values) > 1:
        if _starts_like_pandas(table) and counts_rows(values[1:, 0]):
            return values[1:, 1], "", table.words
        if not counts_rows(values[:, 0]) or len(set(values[:, 1])) == 1:
            return table.as_decimals, "", table.words
        raise FileError(
            f"{name} may be numbered angles or angles with decimal commas: its line {table.lines[1]} is "
            f"'{values[1, 0]:.0f},{values[1, 1]:.0f}'. Use decimal points, or head the columns 'view,angle'."
        )
    if len(table.names) == 1 and _COUNTER.fullmatch(table.names[0]) and counts_rows(values[:, 0]):
        raise FileError(f"{name} has only the column {table.names[0]!r}, which numbers its lines. Add the angles.")
    if 1 in values.shape:
        return values.ravel()[_leads_the_list(table, name) :], "", table.words
    if table.is_literal and is_monotonic(values.ravel()):  # a long list that NumPy wrapped
        return values.ravel(), "", table.words

    headed = [column for column, text in enumerate(table.names) if heading.search(text)]
    if len(headed) == 1:
        return values[:, headed[0]], table.names[headed[0]], table.words
    if values.shape[1] == 2 and not headed:
        skipped = _starts_like_pandas(table) and (_has_decimals_below(table) or not counts_rows(values[:, 0]))
        if counts_rows(values[skipped:, 0]):
            return values[skipped:, 1], "", table.words
    raise FileError(
        f"{name} has {values.shape[1]} columns from line {table.lines[0]} on, and it is not clear which holds the "
        "angles. Head that one alone 'angle', or keep only that column."
    )


def _leads_the_list(table: NumberTable, name: str) -> bool:
    """Whether the first number of a list is its length, or the 0 with which pandas heads it."""
    values, first = table.values.ravel(), table.cells[0][0]
    rest = values[1:]
    if table.is_literal or len(rest) < 2:
        return False
    is_count = first == str(len(rest))
    if not is_count and not _starts_like_pandas(table):
        return False
    if is_monotonic(rest) and not is_monotonic(values) and (is_count or _has_decimals_below(table)):
        return True

    # Steps are even also where they wrap around, as golden angles do.
    change = abs(np.diff(values[:3], n=2)[0])
    goes_on = any(abs(change - turn) <= 0.02 * abs(rest[1] - rest[0]) for turn in (0, 180, 360, np.pi, 2 * np.pi))
    if is_count:
        doubtful = not goes_on
    elif _has_decimals_below(table):
        # A program that writes 45.0 would have written 0.0, but a person might not.
        whole = [bool(re.fullmatch(r"-?\d+\.0", row[0])) for row in table.cells[1:]]
        doubtful = all(whole) or (not goes_on and (any(whole) or not is_monotonic(values)))
    else:
        doubtful = is_monotonic(rest) and not is_monotonic(values)
    if doubtful:
        raise _doubt(table, name, "the count" if is_count else "a heading")
    return False


def _starts_like_pandas(table: NumberTable) -> bool:
    """Whether the first row is the 0, 1, 2… with which pandas heads columns that have no names."""
    numbered = table.cells[0] == [str(column) for column in range(len(table.cells[0]))]
    return numbered and len(table.cells) > 1 and not table.names and not table.is_literal


def _has_decimals_below(table: NumberTable) -> bool:
    """Whether some column is written with decimals in every row but the first, and the others alike or as labels."""
    decimal = [[bool(re.search(r"[.,eE]", cell)) for cell in row] for row in table.cells[1:]]
    return all(all(row[1:] or row) for row in decimal) and (
        all(row[0] for row in decimal) or counts_rows(table.values[1:, 0])
    )


def _repeats_zero(table: NumberTable) -> bool:
    return _has_decimals_below(table) and table.values[1, 0] == 0


def _doubt(table: NumberTable, name: str, role: str) -> FileError:
    written = " ".join(table.cells[0][: 1 if len(table.cells) == 1 else 6])
    return FileError(
        f"{name}, line {table.lines[0]}: {written!r} may be {role}, or belong to the numbers. Remove it if it is "
        f"{role}, or else write {table.cells[0][0]}.0 for its {table.cells[0][0]}."
    )
