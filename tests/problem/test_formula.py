import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pvi_dolfinx import InputError
from pvi_dolfinx.problem.formulas.expression import OPERATIONS
from pvi_dolfinx.problem.formulas.intervals import coordinates, enclose
from pvi_dolfinx.problem.formulas.kernel import Interpreter, Kernel
from pvi_dolfinx.problem.formulas.parser import BUILT_IN, define, derivative, parse

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (50, 3))
AT = {**dict(zip("xyz", POINTS.T, strict=True)), "t": 0.3}
FUNCTIONS = [name for name in OPERATIONS if name.isalnum() and name not in ("and", "or", "not")]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2^-1 * 4", 2),
        ("2**3 / 4 / 2", 1),
        ("1 - 2 - 3", -4),
        ("1 < 2 < 3", 1),
        ("3 > 2 > 2", 0),
        ("not 1 < 2 or 0", 0),
        ("1 or 0 and 0", 1),
        ("(1 < 2) + (2 < 3)", 2),
        ("max(1, 5, 3)", 5),
        ("max(0,1)", 1),
        ("where(0, 1/0, 2)", 2),
        ("−2 × π", -2 * math.pi),
        ("SIN(PI/2) + Ln(1)", 1),
        ("1.5D1 + .5e-0", 15.5),
        ("erf(1) + erfc(1)", 1),
        ("9^9^9^9", math.inf),
        pytest.param("+".join(["1"] * 4000), 4000, id="long sum"),
    ],
)
def test_values(text, value):
    assert parse(text)({}) == pytest.approx(value)


def _wider(parts):
    binary = st.tuples(parts, st.sampled_from(["+", "-", "*", "/", "**"]), parts).map(" ".join)
    unary = st.tuples(st.sampled_from(["sin({})", "exp({})", "abs({})", "-{}", "({})"]), parts)
    choice = st.tuples(parts, parts, parts).map(lambda p: "where({} < {}, {}, y)".format(*p))
    return binary | unary.map(lambda p: p[0].format(p[1])) | choice


@settings(max_examples=200)
@given(st.recursive(st.sampled_from(["x", "y", "z", "t", "two", "half"]), _wider, max_leaves=8))
def test_formulas_agree_with_numpy(text):
    numbers = {"two": np.float64(2), "half": np.float64(0.5), "t": np.float64(0.3)}
    with np.errstate(all="ignore"):
        expected = eval(text, vars(np) | AT | numbers)
    ours = parse(text.replace("**", "^"), define({"two": 2, "half": 0.5}, BUILT_IN))(AT)
    np.testing.assert_allclose(ours, expected, rtol=1e-9)


def _calls():
    arguments = ["0.4*x + 0.3*t*y", "y - x", "z*x"]
    for name in FUNCTIONS:
        shift = "1 + " if name == "acosh" else ""
        yield f"{name}({shift}{', '.join(arguments[: len(OPERATIONS[name].partials)])})"
    yield "x^(y*t) / (1 + x) + (x < y and not y >= z or x == z) - (x != y)*(x <= t)*(z > t)"


@pytest.mark.parametrize("text", list(_calls()))
def test_derivatives_agree_with_differences(text):
    formula = parse(text)
    ahead, behind = (formula(AT | {"x": AT["x"] + h}) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(derivative(formula, "x")(AT), (ahead - behind) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("count", [1, 20_001])
def test_compiled_formulas_give_the_bits_of_numpy(count):
    texts = [*_calls(), "x^2 - y^2 > 0", "exp(-t*sin(x*tanh(u)))*x + y*z", "u^t + cos(x)^1.5", "t"]
    formulas = [parse(text) for text in texts]
    formulas += [derivative(formula, "x") for formula in formulas[-6:]]
    x = np.random.default_rng(1).uniform(0.1, 0.9, (count, 3))
    x[::2, 1] = x[::2, 0]
    times, weights, u = np.array([0.3, 0.6, 0.7]), np.array([0.2, 0.7, 0.1]), x.sum(axis=1)
    compiled = Kernel(formulas, 3, ["u"])(x, {"u": u}, times, weights)
    np.testing.assert_array_equal(compiled, Interpreter(formulas)(x, {"u": u}, times, weights))
    by_hand = sum(
        w * (np.exp(-t * np.sin(x[:, 0] * np.tanh(u))) * x[:, 0] + x[:, 1] * x[:, 2])
        for t, w in zip(times, weights, strict=True)
    )
    np.testing.assert_array_equal(compiled[len(texts) - 3], by_hand)


@pytest.mark.parametrize(
    "text", [*_calls(), "x^-1", "x^-2", "x^5", "y/x", "(x*y)^0.5 < 1", "abs(x)^y", "x*x - x"]
)
def test_bounds_enclose_values(text):
    rng, formula = np.random.default_rng(2), parse(text)
    lower = rng.uniform(-4, 4, (400, 3))
    upper = lower + 10 ** rng.uniform(-3, 1, (400, 3))
    low, high = enclose(formula.tape, coordinates(lower, upper) | {"t": (0.3, 0.3)})[formula]
    x = rng.uniform(lower, upper, (50, 400, 3))
    values = formula(dict(zip("xyz", np.moveaxis(x, -1, 0), strict=True), t=0.3))
    assert (np.isnan(values) | ((low <= values) & (values <= high))).all()
    assert np.isfinite(high - low).any()


def test_defined_constants_can_be_differentiated():
    names = define({"sigma": 0.5, "p": 2, "a": "sigma^2/2"}, BUILT_IN)
    formula = parse("a*x^p + 3*sigma", names)
    assert derivative(formula, names["sigma"])({"x": 3.0}) == pytest.approx(0.5 * 9 + 3)
    assert derivative(formula, names["p"])({"x": 3.0}) == pytest.approx(9 / 8 * math.log(3))


def test_a_defined_name_hides_the_unknown():
    assert parse("u*ux").variables == {"u", "ux"}
    assert parse("u + U + ux", define({"U": 2, "Ux": 5}, BUILT_IN))({}) == 9
    with pytest.raises(InputError, match="Write u for the unknown, or give U"):
        parse("U*x")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 + * 2", "position 5"),
        ("2x", "position 2.*operator"),
        ("sin(x", "still open"),
        ("sine(x)", "Did you mean 'sin'"),
        ("x + radius", "position 5.*unknown name 'radius'"),
        ("0,5 - x", "decimal comma"),
        ("max(0, 0,5 - x)", "decimal comma"),
        ("sqrt(0,5)", "decimal comma"),
        ("T - t", "ambiguous"),
        ("__import__('os')", "unknown function"),
        ("x.real", "unexpected '.'"),
        ("", "the end"),
        pytest.param("(" * 500 + "x" + ")" * 500, "nested", id="deep"),
        pytest.param("-" * 5000 + "x", "nested", id="signs"),
        pytest.param("x+" * 9000, "characters", id="long"),
    ],
)
def test_errors(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@given(st.text("xyt12.,+-*/^()<= emaxin", max_size=14))
def test_nonsense_raises_only_our_error(text):
    try:
        value = parse(text)(AT)
    except InputError as error:
        assert "position" in str(error)
    else:
        assert np.asarray(value).dtype == np.float64


def test_definitions():
    names = define({"a": "b + R", "b": "2*r", "r": "x", "R": 10}, BUILT_IN)
    assert parse("a", names)({"x": 1.0}) == 12
    doubling = {f"a{i}": f"a{i - 1} + a{i - 1}" for i in range(1, 200)} | {"a0": "x"}
    assert define(doubling, BUILT_IN)["a199"]({"x": 1.0}) == 2.0**199
    with pytest.raises(InputError, match=r"cycle, . -> . -> ."):
        define({"a": "b", "b": "a"}, BUILT_IN)
    with pytest.raises(InputError, match="reserved"):
        define({"x": 1}, BUILT_IN)
