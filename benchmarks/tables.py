"""Large CSV files: reading one beside pandas, and the memory of the whole command."""

import functools
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measuring import duration, report, table, times, warm

from jax_dbn.io.tables import TableOptions, read_series

# Each kind of file, with the arguments by which pandas reads it to the same columns.
KINDS: dict[str, dict[str, Any]] = {
    "Plain numbers": {},
    "ISO dates and times": {"parse_dates": ["time"]},
    "Semicolons and decimal commas": {"sep": ";", "decimal": ","},
}
BLOCK = 10**5


def block_of_lines(kind: str, rows: np.ndarray, y: np.ndarray) -> str:
    if kind == "ISO dates and times":
        dates = np.datetime_as_string(np.datetime64("2020-01-01") + rows.astype("timedelta64[s]"))
        return "".join(map("{},{:.8f}\n".format, dates.tolist(), y.tolist()))
    return "".join(map("{:.2f},{:.8f}\n".format, (rows / 100).tolist(), y.tolist()))


def write(path: Path, kind: str, millions: int) -> None:
    random = np.random.default_rng(0)
    marks = str.maketrans(",.", ";,") if "sep" in KINDS[kind] else {}
    with path.open("w") as file:
        file.write("time,load\n".translate(marks))
        for rows in np.arange(millions * 10**6).reshape(-1, BLOCK):
            y = abs(rows / (millions * 1e6) - 0.6) + 1 + 0.1 * random.normal(size=BLOCK)
            file.write(block_of_lines(kind, rows, y).translate(marks))


def beside_pandas(path: Path, kind: str) -> list[str]:
    """A row of the table. A time counts only if both read the same values."""
    write(path, kind, 1)
    read = functools.partial(read_series, path, TableOptions())
    read_with_pandas = functools.partial(pd.read_csv, path, **KINDS[kind])
    columns = read().columns
    frame = read_with_pandas()
    np.testing.assert_array_equal(columns["x"], frame["time"])
    np.testing.assert_allclose(columns["y"], frame["load"], rtol=1e-15)
    ours, theirs = warm(read, read_with_pandas, least=7)
    return [kind, duration(ours), duration(theirs), f"**{times(ours / theirs)}**"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        rows = [beside_pandas(path, kind) for kind in KINDS]
        write(path, "Plain numbers", 9)
        subprocess.run(
            [sys.executable, "-m", "jax_dbn", "fit", path], capture_output=True, check=True
        )
        size = path.stat().st_size
    unit = 1 if sys.platform == "darwin" else 1024
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit
    report(
        "## Large files",
        table(["A CSV of a million rows", "jax-dbn", "`pandas.read_csv`", "Ratio"], rows),
        f"On nine million rows and {size / 1e6:.0f} MB, `jax-dbn fit` with the automatic count and "
        f"the summary peaks at **{memory / 1e9:.2f} GB**.",
    )


if __name__ == "__main__":
    main()
