"""Run every benchmark, each in a process of its own, and write docs/benchmarks.md."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from measuring import ROOT
from tqdm import tqdm

BENCHMARKS = (
    "general",
    "training",
    "written",
    "manufactured",
    "questions",
    "spectra",
    "evolution",
    "against",
    "boundary_value",
    "fitting",
    "inference",
    "tables",
    "optimisers",
    "scaling",
    "transformations",
    "functions",
    "startup",
)
PACKAGES = (
    "jax",
    "optax",
    "numpy",
    "scipy",
    "diffrax",
    "optimistix",
    "scikit-fem",
    "pwlf",
    "pyslise",
    "py-pde",
    "piecewise-regression",
)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if "model name" in line)
    return next(names, platform.machine())


def main() -> None:
    sections = [
        subprocess.check_output([sys.executable, Path(__file__).with_name(f"{name}.py")], text=True)
        for name in tqdm(BENCHMARKS, "Benchmarks")
    ]
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    opening = (
        "# Benchmarks\n\n"
        "`make benchmarks` writes this page, in two hours or more. A warm time is the "
        "least of several calls after the first, in 64-bit mode, and each ratio is of times from "
        "one run. On a shared machine they vary by a third from run to run.\n\n"
        f"Measured on {os.cpu_count()} cores of {processor()}, under {platform.system()}, with "
        f"Python {platform.python_version()}, {versions}. No accelerator was used.\n"
    )
    (ROOT / "docs" / "benchmarks.md").write_text("\n".join([opening, *sections]))


if __name__ == "__main__":
    main()
