"""Numbers in text, as editors, spreadsheets, NumPy, MATLAB, R and pandas save them.

No number is dropped or added unless the layout proves it to be a label, a count or a comment. Otherwise the reading
stops, and names the line.
"""

from ppm.io.tables.meaning import read_list, read_matrix

__all__ = ["read_list", "read_matrix"]
