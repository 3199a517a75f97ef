"""Run the code in the README, the docs and the notebooks, each page in an empty folder."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).resolve().parent.parent


def blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(page: Path) -> None:
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "examples", Path(folder, "examples"))
        if page.suffix == ".ipynb":
            nbclient.execute(nbformat.read(page, 4), cwd=folder, timeout=600)
        else:
            # The pages' time goes on compiling. The notebooks run optimised.
            environment = os.environ | {"MPLBACKEND": "Agg", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
            quiet = {"cwd": folder, "env": environment, "check": True, "stdout": subprocess.DEVNULL}
            if code := "\n".join(blocks(page, "python")):
                subprocess.run([sys.executable, "-c", code], **quiet)
            # The lines that install or call make are run by .ci/run itself.
            for line in "".join(blocks(page, "sh")).splitlines():
                if line.startswith("jax-dbn "):
                    subprocess.run(line, shell=True, **quiet)
    print(f"{page.relative_to(ROOT)}: {time.perf_counter() - began:.0f} s", flush=True)


def main() -> None:
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    pages = [*ROOT.glob("notebooks/*.ipynb"), *ROOT.glob("docs/*.md"), ROOT / "README.md"]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, [Path(name).resolve() for name in sys.argv[1:]] or pages))


if __name__ == "__main__":
    main()
