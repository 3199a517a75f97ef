"""Two columns from a table, as people really save them. What is ambiguous is refused."""

from .options import TableOptions
from .series import Series, read_series

__all__ = ["Series", "TableOptions", "read_series"]
