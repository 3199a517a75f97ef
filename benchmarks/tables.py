"""Large CSV files: reading one beside pandas, and the memory of the whole command."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import duration, report, times, warm

from jax_dbn.io.tables import TableOptions, read_series


def write(path: Path, millions: int) -> None:
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,load\n")
        for x in np.arange(millions * 10**6).reshape(-1, 10**5) / 100:
            y = abs(x / (millions * 1e4) - 0.6) + 1 + 0.1 * random.normal(size=x.size)
            file.writelines(map("{:.2f},{:.8f}\n".format, x.tolist(), y.tolist()))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "table.csv", 1)
        ours, theirs = warm(lambda: read_series(path, TableOptions()), lambda: pd.read_csv(path))
        write(path, 9)
        subprocess.run(
            [sys.executable, "-m", "jax_dbn", "fit", path], capture_output=True, check=True
        )
        size = path.stat().st_size
    unit = 1 if sys.platform == "darwin" else 1024
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit
    report(
        "## Large files",
        f"A CSV of a million rows is read in {duration(ours)}, which is **{times(ours / theirs)}** "
        f"the time of `pandas.read_csv`. On nine million rows and {size / 1e6:.0f} MB, `jax-dbn "
        f"fit` with the automatic count and the summary peaks at **{memory / 1e9:.2f} GB**.",
    )


if __name__ == "__main__":
    main()
