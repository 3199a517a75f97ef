"""No edit to what a function reads goes unseen, and no new number compiles."""

import dataclasses
import functools
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import counting_compiles, slow
from jax.tree_util import Partial
from scipy.interpolate import CubicSpline

import jax_dbn as dbn
from jax_dbn.runtime import compiling
from jax_dbn.runtime.functions import trace_scalar

LOAD = 1.0
GRID = np.linspace(0, 1, 5)


def holder(kind, key, read=lambda value: value):
    """A function that reads `kind[key]`, and a way to write it."""
    return lambda x: read(kind)[key] + 0 * x, lambda value: read(kind).__setitem__(key, value)


def attribute(owner):
    return lambda x: owner.load + 0 * x, lambda value: setattr(owner, "load", value)


def through(wrap):
    box = [1.0]
    return wrap(lambda: box[0]), lambda value: box.__setitem__(0, value)


def a_global():
    return jax.grad(lambda x: LOAD * x), lambda value: globals().update(LOAD=value)


def a_default():
    def source(x, load=1.0):
        return load + 0 * x

    return source, lambda value: setattr(source, "__defaults__", (value,))


def a_frame():
    frame = pd.DataFrame({"x": GRID, "load": 1.0})

    def source(x):
        return jnp.interp(x, frame.x.to_numpy(), frame.load.to_numpy())

    return source, lambda value: frame.__setitem__("load", value)


def a_table():
    table = np.ones(5)
    return lambda x: jnp.interp(x, GRID, table), table.fill


def a_partial(kind):
    settings = {"load": 1.0}
    return kind(lambda s, x: s["load"] + 0 * x, settings), lambda v: settings.update(load=v)


@dataclasses.dataclass(slots=True)
class Slotted:
    load: float = 1.0

    def inner(self):
        return self.load

    def outer(self, x):
        return self.inner() + 0 * x


def a_method():
    owner = Slotted()
    return owner.outer, lambda value: setattr(owner, "load", value)


def a_rule(read):
    def source(x):
        ramp = jax.custom_jvp(lambda x: x)
        ramp.defjvps(lambda change, value, x: read() * change)
        return jax.grad(ramp)(x) + 0 * jax.nn.softplus(x)

    return source


# Each makes a function whose value is everywhere the number last written.
WAYS = {
    "list": lambda: holder([1.0, 5.0], 0),
    "long list": lambda: holder([1.0] * 1001, 1000),
    "nested": lambda: holder([[[[[[[[{"k": 1.0}]]]]]]]], "k", lambda v: v[0][0][0][0][0][0][0][0]),
    "array": lambda: holder(np.ones(3), 1),
    "module": lambda: attribute(types.ModuleType("settings")),
    "class": lambda: attribute(type("Settings", (), {})),
    "slots": lambda: attribute(Slotted()),
    "global behind grad": a_global,
    "default": a_default,
    "frame": a_frame,
    "table": a_table,
    "method": a_method,
    "partial": lambda: a_partial(functools.partial),
    "Partial": lambda: a_partial(Partial),
    "text": lambda: through(lambda read: lambda x: float(str(read())) + 0 * x),
    "JAX array": lambda: through(lambda read: lambda x: jnp.asarray(read()) + 0 * x),
    "jit": lambda: through(lambda read: lambda x: jax.jit(lambda x: read() + 0 * x)(x)),
    "branch": lambda: through(
        lambda read: lambda x: jax.lax.cond(x < 2, lambda: read() + 0 * x, lambda: x)
    ),
    "rule": lambda: through(a_rule),
}


@compiling.compiled
def _middle_under(load):
    return load(jnp.asarray(0.5)) / 8


def by_formula(problem):
    """u(½) for a constant f. It reaches compiled code as in a solve, and compiles in no time."""
    return _middle_under(trace_scalar("f", problem.f))


def by_solving(problem):
    return dbn.solve(problem, 2)(0.5)


@pytest.mark.parametrize(
    ("way", "middle"),
    [
        *((way, by_formula) for way in WAYS),
        *((way, by_solving) if way == "list" else slow(way, by_solving) for way in WAYS),
    ],
)
def test_a_changed_number_is_seen_and_compiles_nothing(way, middle):
    source, write = WAYS[way]()
    problem = dbn.DiffusionReaction(f=source)
    loads = np.random.default_rng(0).uniform(-9, 9, 4)
    write(2.0)
    middle(problem)
    with counting_compiles() as compiles:
        for load in loads.tolist():
            write(load)
            assert float(middle(problem)) == pytest.approx(load / 8)
    # The numbers inside a rule are part of the program.
    assert not compiles or way == "rule"


def stepped(problem):
    solver = dbn.DBN()
    return solver.solution(problem, solver.step(problem, solver.init(problem, 2)))(0.5)


def gradient(source):
    return jax.grad(lambda k: dbn.solve(dbn.DiffusionReaction(f=lambda x: k * source(x)), 2)(0.5))(
        1.0
    )


def compared(source):
    return dbn.compare(dbn.DiffusionReaction(f=source), 2, [None]).runs["default"].solution(0.5)


ENTRIES = {
    "tolerance": lambda f: dbn.solve(dbn.DiffusionReaction(f=f))(0.5),
    "gradient": gradient,
    "by hand": lambda f: stepped(dbn.DiffusionReaction(f=f)),
    "compare": compared,
    "integrate": lambda f: dbn.solve(dbn.DiffusionReaction(f=1.5)).integrate(lambda x, u: f(x) * u),
    "linalg": lambda f: dbn.linalg.mass_matrix(np.array([0.0, 1.0]), f)[0, 0] * 3 / 8,
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_no_entry_point_gives_an_old_answer(entry):
    random = np.random.default_rng(len(entry))
    # These share one formula, so that the test's time goes on changes and not on compiling.
    ways = [
        WAYS[name]()
        for name in ["list", "nested", "array", "module", "class", "slots", "method", "text"]
    ]
    for turn in range(25):
        (source, write), load = ways[random.integers(len(ways))], random.uniform(1, 9)
        write(load)
        with counting_compiles() as compiles:
            assert ENTRIES[entry](source) == pytest.approx(load / 8)
        assert turn < 15 or not compiles


@pytest.mark.parametrize("middle", [by_formula, slow(by_solving)])
def test_numbers_inside_a_loop_and_a_changed_formula_are_seen(middle):
    steps, load = 1, 8.0

    def source(x):
        total = jax.lax.fori_loop(0, 2, lambda _, total: total + load / 2, 0 * x)
        return total**steps

    problem = dbn.DiffusionReaction(f=source)
    for steps, load in (1, 8.0), (1, 4.0), (2, 4.0):
        assert middle(problem) == pytest.approx(load**steps / 8)


@pytest.mark.parametrize(
    ("reverse", "middle"),
    [(False, by_formula), (True, by_formula), slow(False, by_solving), slow(True, by_solving)],
)
def test_a_change_that_only_a_derivative_rule_reads(reverse, middle):
    factor = [1.0]
    if reverse:
        same = jax.custom_vjp(lambda k: k)
        same.defvjp(lambda k: (k, None), lambda _, change: (factor[0] * change,))
    else:
        same = jax.custom_jvp(lambda k: k)
        same.defjvps(lambda change, value, k: factor[0] * change)

    def output(k):
        return middle(dbn.DiffusionReaction(f=lambda x: same(k + 0 * x)))

    for factor[0] in 1.0, 3.0:
        assert jax.grad(output)(2.0) == pytest.approx(factor[0] / 8)


def test_a_constant_exponent_has_no_derivative_to_spoil():
    def output(k):
        return by_solving(dbn.DiffusionReaction(f=lambda x: k * (x - 2) ** 0.0))

    assert jax.jvp(output, (2.0,), (1.0,))[1] == pytest.approx(1 / 8)


def test_new_weights_of_a_network_with_rules_compile_nothing():
    def solved(seed):
        with jax.numpy_dtype_promotion("standard"):
            model = eqx.nn.MLP("scalar", "scalar", 3, 1, key=jax.random.key(seed))
        return float(dbn.solve(dbn.LeastSquares(model), 4).network.values[0]), float(model(0.0))

    solved(0)
    with counting_compiles() as compiles:
        found, exact = solved(1)
    assert not compiles
    assert found == pytest.approx(exact, abs=1e-2)


def test_an_optimiser_that_reads_a_changed_rate():
    rate, problem = [0.0], dbn.DiffusionReaction(1e-2, 1.0, 1.0)
    solver = dbn.Optax(optax.adam(lambda step: rate[0]))
    still = dbn.solve(problem, 4, solver=solver, max_steps=20)
    rate[0] = 1e-3
    assert dbn.solve(problem, 4, solver=solver, max_steps=20).energy < still.energy - 1e-4
    with counting_compiles() as compiles:
        dbn.solve(problem, 4, solver=dbn.Optax(optax.adam(lambda step: 1e-3)), max_steps=20)
    assert not compiles


def test_the_store_is_bounded_and_keeps_no_function():
    def source(x):
        return 8 + 0 * x

    class Marker:
        pass

    run, marker = compiling.compiled(lambda x, _: x + 1), Marker()
    dbn.solve(dbn.DiffusionReaction(f=source), 2)
    run(np.ones(1), marker)
    function, program = weakref.ref(source), weakref.ref(marker)
    del source, marker
    gc.collect()
    assert function() is None
    assert program() is not None
    for number in range(compiling.MOST_PROGRAMS):
        run(np.ones(1), number)
    gc.collect()
    assert program() is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"a": CubicSpline(GRID, 1 + GRID)}, "cannot trace a.*jnp.interp"),
        ({"a": 1 + GRID}, "a must be .*jnp.interp"),
        ({"r": lambda x: [1.0, 2.0][(x > 0.5).astype(int)]}, "cannot trace r"),
        ({"a": lambda x, u: 1 + u}, r"a must be a function of x, .*\(x, u\).*Equations"),
        ({"reaction": lambda x, u, du: du}, "reaction must be a function of x and u.*Equations"),
        ({"reaction": lambda u: u}, "reaction must be a function of x and u"),
        ({"f": lambda x: jnp.stack([x, x])}, r"f must return one real number.*\[2\]"),
        ({"f": lambda x: None}, "f must return one real number.*None"),
        ({"f": lambda x: "1"}, "f must return one real number"),
        ({"f": lambda x: jax.lax.complex(x, x)}, "f must return one real number"),
        ({"domain": (0, np.inf)}, "finite.*Equations"),
        ({"r": -1.0, "domain": (0, 4), "right": 1.0}, "oscillates.*Equations"),
    ],
)
def test_a_message_names_the_function_and_the_way_out(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        dbn.solve(dbn.DiffusionReaction(**options), 4)
