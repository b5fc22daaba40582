"""Short, isolated and continuous excursions of a formula in time.

Every part of the formula that depends on t is a *signal*, so a pulse is found on any background.
A part that depends on x too gives two signals: its lower and its upper bound over the domain.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pvi_dolfinx.problem.formulas.expression import Lookup, Node, dependents, ordered
from pvi_dolfinx.problem.formulas.intervals import Interval, enclose
from pvi_dolfinx.support.arrays import Array

SHORT = 0.1  # The longest pulse lasts this share of the run.
_SLICES = 512  # The first sampling cuts the run into this many slices.
_RESOLUTION = 0.03  # A signal may vary by this share of its range between two samples.
_ROUNDS = 14  # This many rounds of cutting slices in 8 reach the spacing of floats.
_MAX_CUTS = 4096  # A signal that needs more slices cut in one round varies all the time.
_FLANK = 2.0  # A signal must be quiet for this many lengths of a pulse, on both sides of it.
_QUIET = 0.25  # On these flanks, the signal may vary by this share of the pulse's height.
_TAIL = 0.01  # A pulse starts and ends at this share of its height.
_ROUNDING = 1e-12  # A range below this share of a signal's size is noise.


def excursions(root: Node, space: dict[str, Interval], end: float, switches: Array) -> Array:
    """Return the start, peak and end of each pulse in [0, end], as rows. Jumps do not count."""
    timed = dependents(root.tape, lambda name: name == "t")
    nodes = [node for node in root.tape if node in timed and node.args]
    if not nodes:
        return np.zeros((0, 3))
    knots = [
        node.op.knots(axis)
        for node in nodes
        for axis, argument in enumerate(node.args)
        if isinstance(node.op, Lookup) and argument.op == "t"
    ]
    times = np.concatenate([np.linspace(0, end, _SLICES + 1), switches.ravel(), *knots])
    times = np.unique(np.clip(times, 0, end))
    times, signals = _sampled(nodes, space, times, switches)

    found = np.zeros((0, 3))
    steps = np.where(_across(times, switches), 0.0, np.diff(signals))
    steep = (abs(steps) / np.diff(times)).max(axis=1) * SHORT * end > np.ptp(signals, axis=1)
    for continuous in steps[steep]:
        for pulses in _pulses(times, np.concatenate([[0], np.cumsum(continuous)])):
            found = np.concatenate([found, pulses[~_overlap(pulses, found)]])
    return found


def runs(spans: Array, reach: Array | float = 0.0) -> Array:
    """Sort intervals of shape (n, 2), and join each to the next if that is within its reach."""
    if not len(spans):
        return spans
    order = np.argsort(spans[:, 0], kind="stable")
    reached = np.maximum.accumulate((spans[:, 1] + reach)[order])
    starts, stops = spans[order].T
    firsts = np.flatnonzero(np.concatenate([[True], starts[1:] > reached[:-1]]))
    return np.column_stack([starts[firsts], np.maximum.reduceat(stops, firsts)])


def _across(times: Array, switches: Array) -> Array:
    """Return which slices between the times lie within a switch."""
    return np.searchsorted(switches.ravel(), times[:-1], side="right") % 2 == 1


def _sampled(
    nodes: list[Node], space: dict[str, Interval], times: Array, switches: Array
) -> tuple[Array, Array]:
    """Add times until interval bounds rule out hidden pulses, and return them and the signals."""
    tape = ordered(nodes)
    placed = dependents(tape, lambda name: name != "t")
    sides = [(node, side) for node in nodes for side in ((0, 1) if node in placed else (0,))]

    def bounds(start: Array, stop: Array) -> dict[Node, Interval]:
        return enclose(tape, {**space, "t": (start, stop)})

    for remaining in reversed(range(_ROUNDS + 1)):
        at = bounds(times, times)
        between = bounds(times[:-1], times[1:])
        continuous = ~_across(times, switches)
        wanted = np.zeros(len(times) - 1, dtype=bool)
        signals = []
        for node, side in list(sides):
            values = _defined(np.broadcast_to(at[node][side], times.shape))
            allowed = max(_RESOLUTION * np.ptp(values), _ROUNDING * abs(values).max())
            below = np.minimum(values[:-1], values[1:]) - between[node][0]
            above = between[node][1] - np.maximum(values[:-1], values[1:])
            excess = (below, above)[side] if node in placed else np.maximum(below, above)
            hiding = continuous & (excess > allowed)
            coarse = hiding | (continuous & (abs(np.diff(values)) > allowed))
            if hiding.sum() > _MAX_CUTS or not np.isfinite(at[node][side]).any():
                sides.remove((node, side))
                continue
            wanted |= coarse if coarse.sum() <= _MAX_CUTS else hiding
            if _RESOLUTION * np.ptp(values) >= allowed > 0:
                signals.append(values)
        if not (remaining and wanted.any()):
            break
        cuts = np.linspace(times[:-1][wanted], times[1:][wanted], 9)
        times = np.union1d(times, cuts)
    return times, np.reshape(signals, (-1, len(times)))


def _defined(values: Array) -> Array:
    """Return the values, with each that is not finite replaced by a neighbour."""
    finite = np.isfinite(values)
    if finite.all() or not finite.any():
        return np.where(finite, values, 0.0)
    return values[finite][np.maximum(np.cumsum(finite) - 1, 0)]


def _pulses(times: Array, values: Array) -> Iterator[Array]:
    """Yield the pulses among the bursts where a signal is steep, for rising thresholds."""
    slices = np.column_stack([times[:-1], times[1:]])
    slopes = abs(np.diff(values)) / np.diff(times)
    threshold = np.ptp(values) / times[-1]
    while (steep := slopes > threshold).any():
        moves = runs(slices[steep])
        bursts = runs(moves, _FLANK * (moves[:, 1] - moves[:, 0]))
        plateaus = np.column_stack([bursts[:-1, 0], bursts[1:, 1]])  # a rise, and a later fall
        for spans in (bursts, plateaus):
            yield _judged(times, values, spans[spans[:, 1] - spans[:, 0] < 2 * SHORT * times[-1]])
        threshold *= 4


def _judged(times: Array, values: Array, spans: Array) -> Array:
    """Return as pulses the spans in which the signal leaves a quiet level and comes back."""
    first, last = np.searchsorted(times, spans.T)
    flank = _FLANK * (spans[:, 1] - spans[:, 0])
    before = np.searchsorted(times, spans[:, 0] - flank, side="right") - 1
    after = np.searchsorted(times, spans[:, 1] + flank)
    low, high = extremes(values, first, last)
    rise = high - np.maximum(values[first], values[last])
    fall = np.minimum(values[first], values[last]) - low
    height = np.maximum(rise, fall)
    unrest = np.maximum(
        np.ptp(extremes(values, np.maximum(before, 0), first), axis=0),
        np.ptp(extremes(values, last, np.minimum(after, len(times) - 1)), axis=0),
    )
    pulses = []
    for i in np.flatnonzero((height > _RESOLUTION * np.ptp(values)) & (unrest < _QUIET * height)):
        shape = values[first[i] : last[i] + 1]
        start = np.argmax(abs(shape - shape[0]) > _TAIL * height[i]) - 1
        stop = len(shape) - np.argmax(abs(shape[::-1] - shape[-1]) > _TAIL * height[i])
        peak = shape.argmax() if rise[i] >= fall[i] else shape.argmin()
        pulses.append(times[first[i] + np.array([start, peak, stop])])
    result = np.reshape(pulses, (-1, 3))
    return result[result[:, 2] - result[:, 0] < SHORT * times[-1]]


def extremes(values: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """Return the least and greatest of each run `values[first : last + 1]`."""
    cuts = np.column_stack([first, last]).ravel()
    low, high = (f(f.reduceat(values, cuts)[::2], values[last]) for f in (np.minimum, np.maximum))
    return low, high


def _overlap(pulses: Array, known: Array) -> Array:
    """Return which pulses have their peak within a known one."""
    return np.searchsorted(runs(known[:, ::2]).ravel(), pulses[:, 1]) % 2 == 1
