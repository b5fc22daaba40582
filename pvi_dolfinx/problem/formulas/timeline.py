"""When a datum jumps, and when it makes a short excursion. Nothing here is collective."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.problem.formulas.expression import (
    Lookup,
    Node,
    Program,
    call,
    dependents,
    merged,
    ordered,
)
from pvi_dolfinx.problem.formulas.intervals import Interval, coordinates, enclose
from pvi_dolfinx.problem.formulas.pulses import SHORT, excursions, runs
from pvi_dolfinx.support.arrays import Array

MAX_SWITCHES = 100_000
_MAX_INTERVALS = 4 * MAX_SWITCHES  # More undecided intervals mean bounds that never tighten.
_BATCH = 2048  # numpy bounds this many intervals in about the time that it takes for one.
_INSTANT = 32  # Changes within this many floats are one switch, blurred by rounding.
_FIRST_INSTANT = 1e-30  # Changes before this share of the run are at t = 0.
_WINDOW_SLICES = 512  # The first search for windows cuts the run into this many slices.
_WINDOW_ROUNDS = 8  # Each round makes the ends of the windows 16 times sharper.
_STEP_FUNCTIONS = ("<", "<=", ">", ">=", "==", "!=", "and", "or", "not", "sign", "floor", "ceil")


class Timeline(NamedTuple):
    """The jumps and pulses of a datum, which a time step must not leap over.

    Attributes:
        switches: Of shape (n, 2), sorted: a float just before and one just after each time at
            which the datum may jump in a whole region. There it has its one-sided values.
        pulses: Of shape (m, 3), sorted: the start, peak and end of each short, isolated and
            continuous excursion, and of each window in which a front crosses the domain.
        complete: Whether it jumps at no other time.
    """

    switches: Array = np.zeros((0, 2))
    pulses: Array = np.zeros((0, 3))
    complete: bool = True


def joined(timelines: Iterable[Timeline]) -> Timeline:
    """Return the timeline of several data together."""
    switches, pulses, complete = zip(Timeline(), *timelines, strict=True)
    return Timeline(
        _distinct(np.concatenate(switches)),
        np.unique(np.concatenate(pulses), axis=0),
        all(complete),
    )


def of_formula(root: Node, end: float, box: Array) -> Timeline:
    """Return the timeline of a formula over [0, end], for the points of a box."""
    (root,) = merged([root])
    guards = [guard for node in root.tape for guard in _guards(node)]
    tape = ordered(guards)
    timed = dependents(tape, lambda name: name == "t")
    placed = dependents(tape, lambda name: name != "t")
    switches, complete = _switches([g for g in guards if g in timed and g not in placed], end)

    space = coordinates(*np.asarray(box, dtype=np.float64))
    fronts = _fronts([g for g in guards if g in timed and g in placed], space, end)
    windows = _isolated([_windows(front, space, end) for front in fronts], end)
    pulses = excursions(root, space, end, switches)
    for start, _, stop in windows:  # a window shows in the formula's bounds as a pulse too
        within = (pulses[:, 1] > start - (stop - start)) & (pulses[:, 1] < stop + (stop - start))
        pulses = pulses[~(within & (pulses[:, 2] - pulses[:, 0] > (stop - start) / 4))]
    pulses = np.unique(np.concatenate([pulses, windows]), axis=0)
    return Timeline(switches, pulses, complete and not fronts)


def _guards(node: Node) -> list[Node]:
    """Return step functions, one of which changes wherever this operation jumps."""
    if isinstance(node.op, Lookup):
        piece = node.op.piece()
        return [call(piece, *node.args)] if piece else []
    if node.op in _STEP_FUNCTIONS:
        return [node]
    if node.op == "where" and node.args[0].op not in _STEP_FUNCTIONS:
        return [call("not", node.args[0])]
    if node.op == "atan2":
        return [call("and", *(call("<", a, 0) for a in node.args))]
    if node.op == "tan":
        return [call("<", call("cos", *node.args), 0)]
    if node.op == "/":
        return _sign_changes(node.args[1])
    if node.op == "^" and isinstance(node.args[1].op, float) and node.args[1].op < 0:
        return _sign_changes(node.args[0])
    return []


def _sign_changes(divisor: Node) -> list[Node]:
    """Return guards for the zeros of a divisor's factors, where sin(t)/abs(sin(t)) jumps."""

    def factors(node: Node) -> tuple[Node, ...]:
        if node.op == "*":
            return node.args
        return node.args[:1] if node.op in ("abs", "sqrt", "^") else ()

    return [call("<", node, 0) for node in ordered([divisor], factors) if not factors(node)]


def _switches(guards: Sequence[Node], end: float) -> tuple[Array, bool]:
    """Return where step functions of t change, and whether the list is certainly complete.

    Intervals are cut until bounds show every guard to be constant on them, or until their ends
    are neighbouring floats. Times are held as their bit patterns, which count the floats.
    """
    if not guards:
        return np.zeros((0, 2)), True
    tape = ordered(guards)
    program = Program(guards)

    def undecided(spans: Array) -> Array:
        bounds = enclose(tape, {"t": tuple(spans.view(np.float64).T)})
        return np.any([bounds[g][0] < bounds[g][1] for g in guards], axis=0)

    def changes(spans: Array) -> Array:
        values = program({"t": spans.view(np.float64)})
        return np.any([abs(v[:, 0] - v[:, 1]) > 0 for v in values], axis=0)

    first, last = np.array([_FIRST_INSTANT * end, end]).view(np.int64)
    spans = np.array([[first, last + 1]])
    found = [np.array([[0, first]])]
    complete = True
    while len(spans):
        spans = _cut(spans, max(2, _BATCH // len(spans)))
        spans = spans[undecided(spans) if complete else changes(spans)]
        if len(spans) > _MAX_INTERVALS:  # follow only the changes that the ends show
            complete = False
            spans = spans[changes(spans)]
            _limit(len(spans), end)
        tight = spans[:, 1] - spans[:, 0] == 1
        found.append(spans[tight])
        spans = spans[~tight]
    spans = np.concatenate(found)
    # One float more on each side puts the time between them, for t < 1 as for t <= 1.
    switches = _distinct(np.maximum(spans[changes(spans)] + [-1, 1], 0).view(np.float64))
    _limit(len(switches), end)
    return switches, complete


def _limit(count: int, end: float) -> None:
    if count > MAX_SWITCHES:
        raise InputError(
            f"it jumps more than {MAX_SWITCHES} times before t = {end:g}. "
            "Give its mean over the fast switching, or shorten the run."
        )


def _cut(spans: Array, parts: int) -> Array:
    """Cut each interval of integers into about `parts` equal parts, none of them empty."""
    step = -((spans[:, :1] - spans[:, 1:]) // parts)
    cuts = spans[:, :1] + np.minimum(step * np.arange(parts + 1), spans[:, 1:] - spans[:, :1])
    pieces = np.column_stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
    return pieces[pieces[:, 0] < pieces[:, 1]]


def _distinct(switches: Array) -> Array:
    """Sort the switches, and join those that happen at one instant."""
    return runs(switches, _INSTANT * np.spacing(switches[:, 1]))


def _fronts(guards: Sequence[Node], space: dict[str, Interval], end: float) -> list[Node]:
    """Return the step functions of both x and t that may change during the run."""
    bounds = enclose(ordered(guards), {**space, "t": (np.float64(0), np.float64(end))})
    return [guard for guard in guards if bounds[guard][0] < bounds[guard][1]]


def _windows(front: Node, space: dict[str, Interval], end: float) -> Array:
    """Return the intervals of time in which a step function of x and t may vary within the box."""

    def varies(start: Array, stop: Array) -> Array:
        low, high = enclose(front.tape, {**space, "t": (start, stop)})[front]
        return np.broadcast_to(low < high, start.shape)

    found = []
    spans = np.array([[0.0, end]])
    for parts in (_WINDOW_SLICES, *[16] * _WINDOW_ROUNDS):
        cuts = np.linspace(spans[:, 0], spans[:, 1], parts + 1, axis=1)
        spans = np.column_stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
        spans = spans[varies(*spans.T)]
        inside = varies(spans, spans).all(axis=1)
        found.append(spans[inside])
        spans = spans[~inside]
        if not 0 < len(spans) < _BATCH:
            break
    return runs(np.concatenate([*found, spans]))


def _isolated(windows: Sequence[Array], end: float) -> Array:
    """Return as pulses the isolated windows that are short, or that both open and close."""
    chosen = [np.zeros((0, 2))]
    for spans in windows:
        lengths = spans[:, 1] - spans[:, 0]
        gaps = np.concatenate([[np.inf], spans[1:, 0] - spans[:-1, 1], [np.inf]])
        alone = np.minimum(gaps[:-1], gaps[1:])[: len(spans)] > 2 * lengths
        passing = (spans[:, 0] > 0) & (spans[:, 1] < end) & (len(spans) == 1)
        chosen.append(spans[alone & (passing | (lengths < SHORT * end))])
    spans = runs(np.concatenate(chosen))
    return np.column_stack([spans[:, 0], spans.mean(axis=1), spans[:, 1]])
