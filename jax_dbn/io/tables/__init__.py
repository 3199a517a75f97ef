"""Two columns from a table, as people really save them. What is ambiguous is refused."""

from .options import TableOptions
from .series import Series, read_series
from .values import Unreadable, read_dates

__all__ = ["Series", "TableOptions", "Unreadable", "read_dates", "read_series"]
