"""Columns from a table, as people really save them. What is ambiguous is refused.

A file of any size takes the same steps, and each decision is made in one place:

1. `text` (after `workbook`, for xlsx) finds the lines and the separator.
2. `layout` finds the first row (`extent`) and the names and units (`header`), from a sample.
   `columns` chooses among the columns, and `names` finds those that the user asks for.
3. `body` cuts the chosen cells out of every line. It leaves to `quick` the lines that need no care.
4. `spellings` groups a column's cells by their shape: their text, with 0 for every digit.
5. `rows` sorts out the rows to skip. `values` decides each column's kind from all of its shapes,
   and `numbers`, `dates` or `clocks` turns the digits of each shape into values at once.
6. `reading` applies what else bears on a column: `missing`, `hidden_dates` and `sampling`.
"""

from .cells import Unreadable
from .options import TableOptions
from .reading import read_series
from .series import Series
from .values import dates_from_texts

__all__ = ["Series", "TableOptions", "Unreadable", "dates_from_texts", "read_series"]
