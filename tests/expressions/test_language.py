import math
import xml.etree.ElementTree as ET

import casadi
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiframe import InputError
from epiframe.expressions import Name, Number, call, evaluate, lower, parse, to_text
from epiframe.expressions.algebra import Algebra, to_expr
from epiframe.expressions.to_casadi import CASADI, stirling_lgamma
from epiframe.expressions.to_latex import LATEX
from epiframe.expressions.to_mathml import MATHML

VALUES = {"x": 1.3, "y": 0.7, "β": 2.0, "lambda": 3.0, "R0": 4.0, "μ": 0.5}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -1.69),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("8 - 4 - 2", 2),
        ("2*-x", -2.6),
        ("1e-3 + .5 + 2.", 2.501),
        ("β × lambda − x · y", 6 - 0.91),
        ("x² + y⁻¹", 1.69 + 1 / 0.7),
        ("R₀*µ", 2),
        ("max(x, y, 2) + min(x, y)", 2.7),
        ("if(x > 1 and y > 1 or x ≥ 1.3, 5, 6)", 5),
        ("if(x > 1 and (y > 1 or x > 2), 5, 6)", 6),
    ],
)
def test_meaning(text, value):
    assert evaluate(parse(text), VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("x +* y", "position 4"),
        ("(x + y", "expected ')'"),
        ("2 x", "operator is missing"),
        ("ln(x)", "use log"),
        ("ceil(t)", "-floor(-x)"),
        ("heaviside(t - 3)", "if(t >= day"),
        ("t % 7", "mod(t, 7)"),
        ("delay(x, 3)", "stages = 20"),
        ("x[t - 3]", "stages = 20"),
        ("if(t >= 2020-03-05, 1, 0)", "cannot hold a date"),
        ("exp(x, y)", "one argument"),
        ("x < y", "not a number"),
        ("if(x, 1, 2)", "expected a condition"),
        ("if(0 < x < 1, 1, 2)", "condition is not a number"),
        ("if(x == 1, 1, 2)", "compare with"),
        ("__import__('os')", "no meaning"),
        ("x.real", "no meaning"),
        ("1e999", "too large"),
        ("", "expected a number"),
        ("(" * 5000 + "x" + ")" * 5000, "limit of 100"),
        ("-" * 5000 + "x", "limit of 100"),
        ("x" + "^x" * 5000, "limit of 100"),
        ("exp(" * 5000 + "x" + ")" * 5000, "limit of 100"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, says):
    with pytest.raises(InputError) as caught:
        parse(text)
    assert says in str(caught.value)


def test_a_long_sum_is_ordinary():
    assert evaluate(parse(" + ".join(["x"] * 5000)), VALUES) == pytest.approx(6500)


def _grown(inner):
    pairs = st.tuples(inner, inner)
    return st.one_of(
        pairs.map(lambda pair: pair[0] + pair[1]),
        pairs.map(lambda pair: pair[0] - pair[1]),
        pairs.map(lambda pair: pair[0] * pair[1]),
        pairs.map(lambda pair: pair[0] / (3 + pair[1] ** 2)),
        pairs.map(lambda pair: (2 + call("sin", pair[0])) ** call("cos", pair[1])),
        pairs.map(lambda pair: call("max", pair[0], pair[1] + 0.123)),
        pairs.map(lambda pair: call("if", call("<", Name("x"), 1), *pair)),
        inner.map(lambda one: -one),
        inner.map(lambda one: call("log", 1 + call("exp", call("tanh", one)))),
        inner.map(lambda one: call("sqrt", 1 + call("abs", one + 0.321))),
    )


trees = st.recursive(
    st.sampled_from([Name("x"), Name("y"), Number(2.0), Number(-0.5)]), _grown, max_leaves=10
)


@given(trees)
def test_printed_text_means_the_same(tree):
    assert evaluate(parse(to_text(tree)), VALUES) == pytest.approx(evaluate(tree, VALUES))


@given(trees)
def test_derivatives_match_automatic_differentiation(tree):
    x = casadi.SX.sym("x")
    slope = casadi.Function(
        "slope", [x], [casadi.jacobian(lower(tree, CASADI, {"x": x, "y": casadi.SX(0.7)}), x)]
    )
    assert evaluate(to_expr(Algebra({}).derivative(tree, "x")), VALUES) == pytest.approx(
        float(slope(1.3)), abs=1e-10
    )


@given(trees)
def test_typeset_formulas_are_well_formed(tree):
    assert ET.fromstring(f"<math>{MATHML.formula(tree).replace('&nbsp;', ' ')}</math>").tag == "math"
    latex = LATEX.formula(tree).replace(r"\{", "")
    assert latex.count("{") == latex.count("}")
    assert latex.count(r"\left") == latex.count(r"\right")


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("beta1*S*I/N", r"\frac{\beta_{1} \, S \, I}{N}"),
        ("a - (b - c)", "a - (b - c)"),
        ("a - -b", "a - (- b)"),
        ("(a + b)^2", "(a + b)^{2}"),
        ("mu_t*2", r"\mu_{t} \cdot 2"),
    ],
)
def test_latex(text, latex):
    assert LATEX.formula(parse(text)) == latex


@given(st.floats(1e-3, 1e6))
def test_stirling_series(x):
    assert stirling_lgamma(x, np.log) == pytest.approx(math.lgamma(x), rel=1e-12, abs=1e-11)
