"""Run every benchmark, each in a process of its own, and write docs/benchmarks.md.

Each section is kept in build/benchmarks as it ends, and one that fails does not stop the others.
The page is written once all are there. `--resume` runs only those that are missing.
"""

import argparse
import os
import platform
import shutil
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
    "pandas",
)
SECTIONS = ROOT / "build" / "benchmarks"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if "model name" in line)
    return next(names, platform.machine())


def section_of(name: str) -> Path:
    return SECTIONS / f"{name}.md"


def missing() -> list[str]:
    return [name for name in BENCHMARKS if not section_of(name).exists()]


def run(name: str) -> None:
    """Keep the section that a benchmark prints, unless it fails."""
    script = Path(__file__).with_name(f"{name}.py")
    ended = subprocess.run([sys.executable, script], stdout=subprocess.PIPE, check=False)
    if ended.returncode == 0:
        section_of(name).write_bytes(ended.stdout)


def opening() -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        "# Benchmarks\n\n"
        "`make benchmarks` writes this page, in well over an hour. A warm time is the "
        "least of several calls after the first, in 64-bit mode, and each ratio is of times from "
        "one run. On a shared machine they vary by a third or more from run to run.\n\n"
        f"Measured on {os.cpu_count()} cores of {processor()}, under {platform.system()}, with "
        f"Python {platform.python_version()}, {versions}. No accelerator was used.\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", action="store_true", help="keep the sections of the last run")
    if not parser.parse_args().resume:
        shutil.rmtree(SECTIONS, ignore_errors=True)
    SECTIONS.mkdir(parents=True, exist_ok=True)
    for name in tqdm(missing(), "Benchmarks"):
        run(name)
    if failed := missing():
        sys.exit(f"These failed: {', '.join(failed)}. Mend them, and run this again with --resume.")
    sections = [section_of(name).read_text() for name in BENCHMARKS]
    (ROOT / "docs" / "benchmarks.md").write_text("\n".join([opening(), *sections]))


if __name__ == "__main__":
    main()
