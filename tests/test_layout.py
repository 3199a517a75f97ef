"""The rules of `docs/code.md`: imports point down, and a class's name means one thing."""

import ast
import collections
import importlib.util

import pytest
from helpers import ROOT

PACKAGE = ROOT / "jax_dbn"
# From the top down. Those that share a line do not import each other.
LAYERS = {
    "jax_dbn": [
        "__main__",
        "cli",
        "gallery linalg",
        "studies",
        "io",
        "solve",
        "ritz collocation regression",
        "problems",
        "results",
        "formulas",
        "splines",
        "matrices",
        "runtime",
    ],
    "jax_dbn.collocation": [
        "branches spectrum evolution",
        "forms",
        "run",
        "resuming",
        "tangents given_mesh",
        "adaptive",
        "one_mesh",
    ],
}
# `Equations.from_file` is a method of what the reader makes.
UPWARD = [("jax_dbn.problems.equations", "jax_dbn.io.equations_file.read_equations")]


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        yield ".".join(parts), ".".join(parts[:-1]), ast.parse(path.read_text(encoding="utf-8"))


def imports():
    """Pairs of a module and a name that it imports, in a function or not."""
    for module, package, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                yield from ((module, f"{source}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down(package):
    depths = {name: depth for depth, line in enumerate(LAYERS[package]) for name in line.split()}
    upward = []
    for pair in imports():
        if all(name.startswith(f"{package}.") for name in pair):
            here, there = (name.removeprefix(f"{package}.").split(".")[0] for name in pair)
            is_exempt = here in ("__init__", there) or there == "__version__"
            if not is_exempt and depths[there] <= depths[here]:
                upward.append(pair)
    assert upward == (UPWARD if package == "jax_dbn" else [])


def test_no_two_classes_share_a_name():
    names = collections.Counter(
        node.name.lstrip("_")
        for _, _, tree in modules()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
