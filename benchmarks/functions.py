"""What users' functions cost: fresh lambdas, many formulas, and a warm solve beside a trace."""

import gc
import itertools
import sys
from functools import partial, reduce
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from measuring import duration, in_new_process, report, table, times, warm

import jax_dbn as dbn
from jax_dbn.problems.variational import traced

SOLVES, FORMULAS, MARKS = 1000, 250, (10, 50, 100, 150, 200, 250)


def memory() -> float:
    """The megabytes that this process holds now. It needs Linux."""
    gc.collect()
    return float(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]) / 1e3


def fresh_lambdas() -> None:
    compiles, held = [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **details: compiles.append((event, details.get("fun_name")))
    )
    for count in range(1, SOLVES + 1):
        k = 1 + count / SOLVES
        dbn.solve(dbn.DiffusionReaction(1e-3, 1.0, lambda x, k=k: jnp.exp(-k * x)), tol=1e-8)
        if count in (10, SOLVES):
            held.append(memory())
    print(compiles.count(("/jax/core/compile/backend_compile_duration", "jit(_solve)")), *held)


def formulas() -> None:
    chains = itertools.product((jnp.sin, jnp.cos, jnp.tanh, jnp.arctan), repeat=4)
    for count, chain in enumerate(itertools.islice(chains, FORMULAS), 1):
        source = partial(reduce, lambda value, function: function(value), chain)
        dbn.solve(dbn.DiffusionReaction(f=source), 8)
        if count in MARKS:
            print(memory(), len(Path("/proc/self/maps").read_text().splitlines()))


def bare_trace(function: Any, arguments: int) -> None:
    jax.make_jaxpr(lambda *point: function(*point))(*[0.5] * arguments)


def main() -> None:
    rows = []
    for name in ("exponential", "layers", "t21"):
        problem = getattr(dbn.gallery, name)(*[1e-4] * (name != "exponential")).problem
        solves = (partial(dbn.solve, p, tol=1e-8) for p in (problem, traced(problem)))
        trace = partial(bare_trace, problem.reaction or problem.f, 2 if problem.reaction else 1)
        plain, rest, bare = warm(*solves, trace)
        rows.append(
            (name, duration(plain), duration(rest), duration(bare), times((plain - rest) / bare))
        )
    compiles, tenth, last = in_new_process(__file__, "fresh_lambdas")
    held = in_new_process(__file__, "formulas")
    report(
        "## Users' functions",
        f"{SOLVES:,} solves, each with a fresh lambda over a new number, compile "
        f"**{compiles:.0f}** "
        f"program. The process holds {tenth:.0f} MB after the tenth and {last:.0f} MB after the "
        f"last ({last / tenth - 1:+.1%}). With a different formula each time:",
        table(
            ("formulas", *map(str, MARKS)),
            [("MB", *map(round, held[::2])), ("memory maps", *map(round, held[1::2]))],
        ),
        "An eager call traces its functions. t21 has two, and `jax.make_jaxpr` is timed on its "
        "reaction alone. Warm, to 1e-8:",
        table(
            ("problem", "whole call", "without tracing", "`jax.make_jaxpr`", "tracing, over that"),
            rows,
        ),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1] if sys.argv[1:] else "main"]()
