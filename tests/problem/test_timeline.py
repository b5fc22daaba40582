import numpy as np
import pytest

import pvi_dolfinx as pvi
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.formulas.parser import parse

BOX = np.array([[0.0, 0.0], [1.0, 1.0]])
NEAR_CREST = np.arccos(0.9999) / (2 * np.pi)


def timeline(value, end):
    return Field("source", value).timeline(end, BOX)


@pytest.mark.parametrize(
    ("text", "end", "times"),
    [
        ("100 < t < 101", 200, [100, 101]),
        ("x*(abs(t - 100.5) < 1e-9)", 200, [100.5 - 1e-9, 100.5 + 1e-9]),
        ("sin(2*pi*t) > 0.9999", 2, np.add.outer([0.25, 1.25], [-NEAR_CREST, NEAR_CREST]).ravel()),
        ("t - floor(t) < 0.01", 2.5, [0.01, 1, 1.01, 2, 2.01]),
        ("sign(t - 0.3) + ceil(t)", 1.5, [0, 0.3, 1]),
        ("t > 0", 1, [0]),
        ("t <= 1", 1, [1]),
        ("sin(t)/abs(sin(t))", 7, [np.pi, 2 * np.pi]),
        ("atan(tan(t))", 2, [np.pi / 2]),
        ("atan2(sin(t), cos(t))*(t < 4)", 4.5, [np.pi, 4]),
        ("where(max(t - 2, 0), 1, 5)", 3, [2]),
        ("sqrt(t - 1) < 1", 3, [1, 2]),
        ("floor(1000*t)", 9.9995, np.arange(1, 10_000) / 1000),
    ],
)
def test_switches(text, end, times):
    switches, pulses, complete = timeline(text, end)
    np.testing.assert_allclose(switches, np.transpose([times, times]), rtol=1e-13, atol=1e-20)
    before, after = parse(text)({"t": switches.T, "x": 1.0})
    assert (before != after).all()
    assert complete
    assert len(pulses) == 0


@pytest.mark.parametrize("value", ["t == 0.25", "(t <= 0.25) - (t < 0.25)", ["t<0.25", "t>0.25"]])
def test_an_instant_is_one_switch(value):
    ((before, after),) = timeline(value, 1).switches
    assert 0.25 - 1e-15 < before < 0.25 < after < 0.25 + 1e-15


@pytest.mark.parametrize(
    ("text", "peak", "reach"),
    [
        ("exp(-((t - 100.3)/1e-6)^2)", 100.3, 1e-6),
        ("1e3*sin(t) - x*exp(-((t - 100.3)/0.1)^2)", 100.3, 0.1),
        ("exp(-((t - 70)^2 + x^2)/0.01)", 70, 0.1),
        ("max(0, 1 - abs(t - 100))", 100, 0.5),
        ("1/(1 + (100*(t - 33))^2)", 33, 0.02),
        ("tanh(100*(t - 50)) - tanh(100*(t - 51))", 50.5, 0.5),
        ("where(100 < t < 101, sin(pi*(t - 100)), 0)", 100.5, 0.4),
        ("x + 100 < t < x + 101", 101, 0.9),
    ],
)
def test_pulses(text, peak, reach):
    pulses = timeline(text, 200).pulses
    assert 1 <= len(pulses) <= 2
    for start, top, stop in pulses:
        assert peak - 30 * reach < start < peak - reach < top < peak + reach < stop
        assert stop < peak + 30 * reach


def test_a_train_of_pulses():
    peaks = timeline("sin(pi*t)^2000", 20).pulses[:, 1]
    np.testing.assert_allclose(peaks, np.arange(20) + 0.5, atol=5e-3)


@pytest.mark.parametrize("end", [0.25, 3, 100, 1e4])
def test_ordinary_data_have_no_pulse(end):
    texts = ["sin(16*pi*t)", "exp(-t)", "max(0, sin(9*t))", "abs(sin(t))*x", "tanh(50*(t - 1))"]
    texts += ["sin(t)^2 + cos(t)^2", "sin(t)*sin(20*t)", "sin(x - 5*t)", "sqrt(t)", "sin(t^2)"]
    fields = [Field(text, text) for text in texts]
    for field in [*fields, *pvi.load_problem("oscillating-circle").fields.values()]:
        switches, pulses, _ = field.timeline(end, 2 * BOX - 1)
        assert (len(switches), len(pulses)) == (0, 0), field.name


def test_what_cannot_be_known_is_incomplete():
    assert timeline(lambda x: x[0], 1).complete
    assert timeline("(x < 0.5)*sin(t)/(1 + x + t)", 1).complete
    for value in (lambda x, t: t, "x < t", {"a": 1, "b": "y > t"}):
        assert not timeline(value, 1).complete
    switches, _, complete = timeline("abs(t - 1) == t - 1", 2)
    assert not complete
    np.testing.assert_allclose(switches, [[1, 1]])


def test_endless_switching_is_refused():
    with pytest.raises(pvi.InputError, match="source: it jumps more than 100000 times"):
        timeline("sin(1e7*t) > 0", 1)
