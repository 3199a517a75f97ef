"""Whole commands, against the time that it takes to import JAX."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from measuring import ROOT, duration, once, report, table, times

REPEATS = 2
COMMANDS = {
    "`solve`, 32 segments": [
        "solve",
        "--a",
        "1e-4",
        "--r",
        "1",
        "--f",
        "exp(-x^2)",
        "--segments",
        "32",
    ],
    "`solve`, to a tolerance": ["solve", str(ROOT / "examples" / "catalyst_pellet.toml")],
    "`approximate`": ["approximate", "tanh(x)", "--domain", "-4", "4"],
    "`fit`": ["fit", str(ROOT / "examples" / "tensile_test.csv")],
    "`--help`": ["--help"],
}


def python(cache: str, *arguments: str) -> None:
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)


def main() -> None:
    rows, imports = [], []
    for name, arguments in COMMANDS.items():
        trials = []
        for _ in range(REPEATS):
            with tempfile.TemporaryDirectory() as cache:
                command = partial(python, cache, "-m", "jax_dbn", *arguments)
                trials.append(
                    (
                        once(partial(python, cache, "-c", "import jax, equinox, optax")),
                        once(command),
                        once(command),
                    )
                )
        base, first, repeated = map(min, zip(*trials, strict=True))
        imports.append(base)
        rows.append(
            (name, duration(first), times(first / base), duration(repeated), times(repeated / base))
        )
    report(
        "## Commands",
        'Each is compared with `python -c "import jax, equinox, optax"`, run in turn with it, '
        f"which took from {duration(min(imports))} to {duration(max(imports))}.",
        table(("command", "empty cache", "over the import", "repeated", "over the import"), rows),
    )


if __name__ == "__main__":
    main()
