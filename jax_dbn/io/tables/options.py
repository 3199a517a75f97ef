"""What settles an ambiguous table. Each option is the flag of the same name."""

import dataclasses

DATE_ORDERS = ("dmy", "mdy", "ymd")
_CHOICES = {"decimal": (".", ","), "date_order": DATE_ORDERS, "clock": ("hh:mm", "mm:ss")}


@dataclasses.dataclass(frozen=True)
class TableOptions:
    x: str | None = None
    y: str | None = None
    weights: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    clock: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: int | None = None
    missing: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                known = " or ".join(map(repr, choices))
                raise ValueError(f"A table's {name} must be {known}, but it is {value!r}.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(f"A table's separator must be one character, not {self.separator!r}.")
