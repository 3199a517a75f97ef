"""Two columns from a table, as people really save them. What is ambiguous is refused, never guessed."""

from .columns import Series, read_series
from .options import TableOptions

__all__ = ["Series", "TableOptions", "read_series"]
