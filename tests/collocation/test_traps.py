"""Problems on which a plausible wrong answer lies close at hand."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfc

import jax_dbn as dbn


def solved(text, parameters=None, **options):
    return dbn.solve(dbn.Equations(text, parameters or {}), **options)


@pytest.mark.parametrize(
    ("text", "formula", "value"),
    [
        ("(where(x<1e-4,1e-4,1)*u')'=0; u(0)=0; u(1)=1", "u'(1)", 1 / 1.9999),
        ("u''=-1-exp(-x/1e-6)/1e-6; u(0)=0; u(1)=0", "u'(0)", 1.5 - 1e-6),
        ("u''=-exp((x-1)/1e-7)/1e-7; u(0)=0; u'(1)=0", "u'(0)", 1),
        ("u''=-(abs(x-0.3)<1e-6)/2e-6; u(0)=0; u(1)=0", "u'(0)", 0.7),
        ("u''-u=-exp(-(x-500)^2); u(0)=1; u(inf)=0", "u(500)", 0.54564136),
        ("u''-u=-exp(-(x-30)^2); u(-inf)=0; u(inf)=0", "u(30)", 0.54564136),
        (
            "c''=1000*c/(1e-4+c); c'(0)=0; c(1)=1",
            "c'(1)",
            (2000 * (1 - 1e-4 * np.log(10_001))) ** 0.5,
        ),
        ("c''=100*c/(0.01+c); c'(0)=0; c(1)=1", "c'(1)", (200 * (1 - 0.01 * np.log(101))) ** 0.5),
        ("c''=100*sqrt(c); c'(0)=0; c(1)=1", "c'(1)", (400 / 3) ** 0.5),
        ("u''=u^1.5/sqrt(x); u(0)=1; u(inf)=0", "u'(0)", -1.588071022),
        (
            "20*T''=-1e6; T'(0)=0; -20*T'(0.01)=5.67e-8*(T(0.01)^4-300^4)",
            "T(0.01)",
            (1e4 / 5.67e-8 + 300**4) ** 0.25,
        ),
        ("(abs(u')*u')'=1; u(0)=0; u(1)=0", "u(0.5)", -(0.5**1.5) / 1.5),
        ("(10*abs(u')^(-0.5)*u')'=-1e4; u(-0.01)=0; u(0.01)=0", "u(0)", 1 / 3),
        ("u''=u^3-u+5; u'(0)=0; u'(1)=0", "u(0)", -1.904160859),
        ("h=1+x; (h*u')'=h'; u(0)=0; u(1)=0", "u(0.5)", 0.5 - np.log(1.5) / np.log(2)),
        ("u'=sin(u-3)/(u-3)-sin(x+2.4-3)/(x+2.4-3)+1; u(0)=2.4; v'=0; v(1)=0", "u(1)", 3.4),
        ("u''=u; u(0)=1; u(inf)=0", "integral(u^2*(x<1))", (1 - np.exp(-2)) / 2),
        ("u''=0; u(0)=1; u(1)=1", "integral(u*exp(-1e4*x))", 1e-4),
        ("u''=0; u(0)=1; u(1)=1", "integral(u/sqrt(x) + u/sqrt(1-x) + (x<0.3))", 4.3),
    ],
)
def test_the_right_value(text, formula, value):
    assert solved(text)[formula] == pytest.approx(value, rel=5e-6)


def test_an_ignited_slab_needs_no_guess():
    s = solved("u''+2*exp(u/(1+0.2*u))=0; u'(0)=0; u(1)=0")
    heat = quad(lambda u: 4 * np.exp(u / (1 + 0.2 * u)), 0, s["u(0)"])[0]
    assert s["u(0)"] > 50
    assert s["u'(1)^2"] == pytest.approx(heat, rel=1e-6)


def uptake(half_saturation):
    """Michaelis–Menten kinetics, with a dead core. The pole is at c = -K."""
    return solved("c''=1000*c/(K+c); c'(0)=0; c(1)=1", {"K": half_saturation}, throw=False)


@pytest.mark.parametrize("solve", [uptake, jax.jit(uptake)], ids=["eagerly", "under jit"])
def test_a_pole_is_not_crossed(solve):
    assert solve(1.0)["c'(1)^2"] == pytest.approx(2000 * (1 - np.log(2)), rel=1e-5)
    assert solve(1e-6).result == dbn.Result.pole_crossed


def test_a_narrow_peak_in_a_table():
    q = [0, 0.3, 0.30001, 0.30002, 1], [1, 1, 1e5 + 1, 1, 1]
    assert solved("u''=-q(x); u(0)=0; u(1)=0", {"q": q})["u'(0)"] == pytest.approx(1.19999)


@pytest.mark.parametrize(
    ("text", "formula", "words"),
    [
        ("u''=u; u(0)=1; u(inf)=0", "integral(1-u)", "die away"),
        ("u''=0; u(0)=1; u(1)=1", "integral(u/x)", "does not converge"),
        ("u''=u; u(0)=1; u(1)=0", "u(20)", "outside the domain"),
    ],
)
def test_what_has_no_value(text, formula, words):
    with pytest.raises(ValueError, match=words):
        solved(text)[formula]


def test_the_tunnelling_probability():
    problem = dbn.Equations("-u''+x^2*u=E*u; u(-inf)=0; u(inf)=0", unknown={"E": 0})
    mode = dbn.eigenvalues(problem, count=1).modes[0]
    assert mode["integral(u^2*(abs(x)>1))/integral(u^2)"] == pytest.approx(erfc(1))


@pytest.mark.slow
def test_the_gradient_in_the_place_of_a_jump():
    def flux(a):
        return solved("(where(x<a,1,10)*u')'=0; u(0)=0; u(1)=1", {"a": a})["u'(0)"]

    assert jax.grad(flux)(0.5) == pytest.approx(-0.9 / 0.55**2)


def test_the_gradient_in_the_width_of_a_well():
    def level(a):
        text = "-u''-4*(abs(x)<a)*u=E*u; u(-inf)=0; u(inf)=0"
        return dbn.eigenvalues(dbn.Equations(text, {"a": a}, unknown={"E": 0}), count=1).values[0]

    assert jax.grad(level)(1.0) == pytest.approx((level(1.001) - level(0.999)) / 0.002, rel=1e-4)


@pytest.mark.parametrize("offset", [0, 300, 1000])
def test_folds_beside_an_offset(offset):
    def family(load):
        text = "u''=(u-T)^3-(u-T)-l; u'(0)=0; u'(1)=0"
        return dbn.Equations(text, {"l": load, "T": offset}, guess={"u": offset - 3})

    folds = dbn.follow(family, -20, 20).folds
    np.testing.assert_allclose(folds, np.array([2, -2]) / 27**0.5, rtol=1e-5)
