"""What settles an ambiguous table. Each option is the flag of the same name."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class TableOptions:
    x: str | None = None
    y: str | None = None
    weights: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: int | None = None
    missing: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
