import math

import jax.numpy as jnp
import pytest

from jax_dbn.formulas.expressions import parse

pytestmark = pytest.mark.everywhere

X = 0.3


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("exp(-x^2)", math.exp(-(X**2))),
        ("-x^2 + 2^-x", -(X**2) + 2**-X),
        ("x^2^3", X**8),
        ("(x - 1)^3 * 1e-8", (X - 1) ** 3 * 1e-8),
        (" sin(π·x)² − ln(e) ", math.sin(math.pi * X) ** 2 - 1),
        ("where(x<0.5, 1, 10) + where(x>0.5, 100, 1000)", 1001),
        ("(0.1 < x <= 0.2) + 2*(x > 0.2 & x < 0.4) + 4*(x < 0 | x > 1)", 2),
        ("max(abs(x - 1), erf(x)) / sqrt(4)", 0.35),
    ],
)
def test_formulas_as_people_type_them(text, value):
    assert parse("f", text)(jnp.array(X)) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("exp(-y)", "name 'y' is unknown"),
        ("sine(x)", "Did you mean 'sin'"),
        ("2x", "2\\*x"),
        ("0,5*x", "comma"),
        ("np.exp(x)", "dot"),
        ("exp(x", "brackets"),
        ("x # 2", "not allowed"),
        ("__import__('os').getcwd()", "not allowed"),
        ("x.__class__", "dot"),
        ("9^9^9^9", "finite"),
        ("x+" * 1500 + "x", "limit is 2,000"),
        ("-" * 500 + "x", "nested"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
    ],
)
def test_what_is_not_allowed(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse("f", text)
