"""Whole commands, against the time that it takes to import JAX."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from measuring import ROOT, duration, once, report, table, times

REPEATS = 3
COMMANDS = {
    "`solve`, Blasius as written": "solve f'''+f*f''/2=0;f(0)=0;f'(0)=0;f'(inf)=1",
    "`solve`, 32 segments": "solve --a 1e-4 --r 1 --f exp(-x^2) --segments 32",
    "`solve`, to a tolerance": "solve examples/catalyst_pellet.toml",
    "`approximate`": "approximate tanh(x) --domain -4 4",
    "`fit`": "fit examples/tensile_test.csv",
    "`--help`": "--help",
}


def python(cache: str, *arguments: str) -> None:
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    command = [sys.executable, *arguments]
    subprocess.run(command, env=environment, cwd=ROOT, check=True, capture_output=True)


def trial(arguments: str) -> list[float]:
    """The times of the import, of a first run and of a second."""
    with tempfile.TemporaryDirectory() as cache:
        baseline = partial(python, cache, "-c", "import jax, equinox, optax")
        command = partial(python, cache, "-m", "jax_dbn", *arguments.split())
        return [once(call) for call in (baseline, command, command)]


def first_fits() -> list[float]:
    """The times of a fresh process that imports a library and makes one fit: ours, then pwlf's."""
    data = "import numpy as np; x = np.linspace(0, 1, 200); y = np.sin(7 * x); "
    calls = "import jax_dbn; jax_dbn.fit(x, y, 4)", "import pwlf; pwlf.PiecewiseLinFit(x, y).fit(4)"
    return [once(partial(python, "", "-c", data + call)) for call in calls]


def main() -> None:
    rows, imports = [], []
    for name, arguments in COMMANDS.items():
        base, first, again = np.min([trial(arguments) for _ in range(REPEATS)], axis=0)
        imports.append(base)
        rows.append(
            (name, duration(first), times(first / base), duration(again), times(again / base))
        )
    ours, theirs = np.min([first_fits() for _ in range(REPEATS)], axis=0)
    report(
        "## Commands",
        'Each is compared with `python -c "import jax, equinox, optax"`, run in turn with it, '
        f"which took from {duration(min(imports))} to {duration(max(imports))}.",
        table(("command", "empty cache", "over the import", "repeated", "over the import"), rows),
        f"In a fresh process with no cache, the imports and a first `fit` of 200 points take "
        f"{duration(ours)}, which is {times(ours / theirs)} the time of pwlf's.",
    )


if __name__ == "__main__":
    main()
