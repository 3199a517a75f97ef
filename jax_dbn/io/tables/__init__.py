"""Columns from a table, as people really save them. What is ambiguous is refused."""

from .cells import Unreadable
from .dates import read_dates
from .options import TableOptions
from .series import Series, read_series

__all__ = ["Series", "TableOptions", "Unreadable", "read_dates", "read_series"]
