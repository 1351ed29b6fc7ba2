"""A table as LaTeX that needs only booktabs, and in which a user's text stays text."""

import re
import unicodedata

from ppm.evaluation.results import printable
from ppm.reports.tables import Line, Table, stacked

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau upsilon phi "
    "chi psi omega"
)
_SYMBOLS = {
    **{chr(ord("α") + k): rf"$\{name}$" for k, name in enumerate(_GREEK.split()) if name != "-"},
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # At the start of a row, the \\ before them would take these as its own.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "–": "--",
    "…": r"\dots{}",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "§": r"\S{}",
    "°": r"$^\circ$",
    "µ": r"$\mu$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_LAYOUT = r"""% Needs \usepackage{booktabs}. With graphicx too, a table that is too wide shrinks to fit.
\begin{table*}
\centering\footnotesize\setlength{\tabcolsep}{4pt}
\caption{TITLE.}
\smallskip
\sbox0{\begin{tabular}{@{}ALIGNMENT@{}}
\toprule
ROWS
\bottomrule
\end{tabular}}
\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi
\centerline{\usebox0}
\smallskip
\parbox{\linewidth}{\raggedright
NOTES}
\end{table*}
"""


def latex_table(table: Table) -> str:
    sides = "l" * table.text_columns + "r" * (len(table.headings) - table.text_columns)
    rows = [" & ".join(map(_heading, table.headings, sides)) + r" \\"]
    for number, line in enumerate(table.lines):
        rows += [r"\midrule"] * (line.starts_group or not number) + [_row(line, table.text_columns)]
    parts = {
        "TITLE": escaped(table.title),
        "ALIGNMENT": sides,
        "ROWS": "\n".join(rows),
        "NOTES": "\n".join(map(escaped, table.notes)),
    }
    return re.sub("|".join(parts), lambda match: parts[match[0]], _LAYOUT)


def escaped(text: str) -> str:
    """``text`` in ASCII that pdfLaTeX prints as it reads. A letter that its fonts lack is given by its code point."""
    return "".join(map(_character, re.sub("-(?=-)", "-\0", unicodedata.normalize("NFC", printable(text)))))


def _character(character: str) -> str:
    if character == "\0":  # between two hyphens, which would join into a dash
        return "{}"
    if character in _SYMBOLS or character.isascii():
        return _SYMBOLS.get(character, character)
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{letter}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def _heading(heading: str, side: str) -> str:
    lines = [escaped(line) for line in stacked(heading, most=2)]
    if len(lines) == 1:
        return lines[0]
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _row(line: Line, text_columns: int) -> str:
    cells = [escaped(cell) for cell in line.cells]
    for k in line.bold:
        cells[k] = rf"\textbf{{{cells[k]}}}"
    # The space of a text would be too wide around a sign.
    figures = [cell.replace(r" $\pm$ ", r"\,$\pm$\,") for cell in cells[text_columns:]]
    return " & ".join([*cells[:text_columns], *figures]) + r" \\"
