"""The obstacle problem and its boundary conditions."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, field
from pathlib import Path
from typing import Any, cast

from pvi_dolfinx.exceptions import InputError, naming, positive, unknown
from pvi_dolfinx.mesh.load import as_box
from pvi_dolfinx.problem.data.field import Field, Kind
from pvi_dolfinx.problem.events import Change, Event, PointSource, Well
from pvi_dolfinx.problem.formulas.expression import Node
from pvi_dolfinx.problem.names import namespace
from pvi_dolfinx.problem.regions import Region
from pvi_dolfinx.problem.term import Term
from pvi_dolfinx.support.text import files_read

_KINDS: dict[str, Kind] = {
    "obstacle": "lower bound",
    "upper_obstacle": "upper bound",
    "source": "scalar",
    "initial": "scalar",
    "diffusion": "tensor",
    "reaction": "scalar",
    "velocity": "vector",
    "drift": "vector",
    "dirichlet": "scalar",
    "exact": "scalar",
    "capacity": "non-negative",
    "storage": "scalar",
    "latent_heat": "non-negative",
    "melting_point": "scalar",
}
_MAY_USE_U = ("diffusion", "source", "reaction", "velocity", "drift", "flux", "capacity", "storage")
_BOUNDARY_KINDS: dict[str, Kind] = {
    "dirichlet": "scalar",
    "flux": "scalar",
    "signorini": "lower bound",
    "upper_signorini": "upper bound",
}


@dataclass(frozen=True, eq=False)
class Boundary:
    """A condition on a part of the boundary; n is the outward normal.

    Attributes:
        where: A tag, a list of tags, or a condition on the centres of faces.
        dirichlet: u = g.
        flux: Λ∇u·n = g.
        robin: A pair (α, g): Λ∇u·n + α u = g.
        signorini: u ≥ g and Λ∇u·n ≥ 0, with equality in one of the two. Beside `flux` or
            `robin`, their condition takes the place of Λ∇u·n = 0.
        upper_signorini: The same, with u ≤ g and Λ∇u·n ≤ 0.
        interior: Whether `where` means faces inside the domain alone. A tag holds on those in any
            case. There Λ∇u·n is summed over the two sides, so a flux is a source on the face.
    """

    where: Any
    _: KW_ONLY
    dirichlet: Any = None
    flux: Any = None
    robin: Any = None
    signorini: Any = None
    upper_signorini: Any = None
    interior: bool = False

    def __post_init__(self) -> None:
        given = [key for key in (*_BOUNDARY_KINDS, "robin") if getattr(self, key) is not None]
        if not given:
            raise InputError("no condition is given. Add dirichlet, flux, robin or signorini.")
        if ("dirichlet" in given and len(given) > 1) or {"flux", "robin"} <= set(given):
            raise InputError(f"{' and '.join(given)} exclude one another. Keep one.")
        if "robin" in given and not (isinstance(self.robin, list | tuple) and len(self.robin) == 2):
            raise InputError("robin: give a pair [alpha, g], for Λ∇u·n + alpha u = g.")


@dataclass(frozen=True)
class Condition:
    """A boundary condition, parsed. Robin's α is `transfer`, and its g is `flux`."""

    region: Region
    fields: dict[str, Field]
    interior: bool


class ParsedData(dict[str, Field]):
    """A problem's data, parsed. It stands in for the argument `fields` when a problem is copied.

    Attributes:
        arrays: That argument.
    """

    arrays: Mapping[str, str]


@dataclass(frozen=True, eq=False, kw_only=True)
class ObstacleProblem:
    """c u_t − div(Λ∇u) + velocity·∇u + reaction u ≥ source and u ≥ obstacle, one with equality.

    A datum is a number, a formula, a callable f(x) or f(x, t), a DOLFINx Function or Constant, a
    UFL expression, or a dictionary of these by cell tag. `dataclasses.replace` makes a variant.

    Attributes:
        obstacle: The lower bound ψ.
        upper_obstacle: An upper bound.
        obstacle_where: The tag or condition that confines the obstacle to a part of the domain.
        upper_obstacle_where: The same for the upper one.
        source: f.
        initial: u(0). By default, the admissible value nearest to zero.
        diffusion: Λ, a scalar or a symmetric matrix with no negative eigenvalue.
        reaction: A scalar.
        velocity: A vector.
        drift: A vector b, which adds the conservative term div(b u). Conditions on the flux then
            hold for the total flux (Λ∇u − b u)·n.
        dirichlet: u on all of the boundary that `boundary` does not claim.
        boundary: Conditions; where two overlap, the first counts.
        final_time: T, or None for the steady problem.
        exact: The exact solution, for errors.
        box: The lower and upper corner of the domain, for `load_mesh`.
        capacity: c; by default 1. If it depends on u, the term is the time derivative of its
            integral over u.
        storage: That integral H(x, u), in place of the capacity, for the term ∂ₜH.
        latent_heat: By how much the storage jumps where u passes the melting point.
        melting_point: That value of u; by default 0.
        coordinates: "cartesian"; or "cylindrical" or "spherical", with x for the radius.
        divergence_form: If false, the diffusion term is −Λ:∇²u.
        advection: The scheme for the velocity and the drift, unless `solve` is given one.
        periodic: Axes such as ["x"]; or whether to follow the mesh's periodic section, which by
            default holds wherever no condition is given.
        point_source: `PointSource`s, or tables of their arguments.
        event: `Event`s, or tables of their arguments.
        terms: `Term`s of your own, which are added to the left-hand side.
        define: Names for use in formulas.
        tables: Functions for use in formulas, each from a file, an array or a pandas object, or
            from a dictionary such as `{"file": "bed.xlsx", "columns": ["x", "y", "depth"]}`.
        fields: Names for arrays in the mesh's file. As an attribute, it holds the parsed data.
        defaults: A problem file's mesh, method, steps and the like.
        input_files: Files that no output may overwrite. The problem's own are added to them.
    """

    obstacle: Any = None
    upper_obstacle: Any = None
    obstacle_where: Any = None
    upper_obstacle_where: Any = None
    source: Any = 0.0
    initial: Any = None
    diffusion: Any = 1.0
    reaction: Any = None
    velocity: Any = None
    dirichlet: Any = 0.0
    boundary: Sequence[Boundary | Mapping[str, Any]] = ()
    final_time: float | None = None
    exact: Any = None
    box: Any = None
    capacity: Any = None
    storage: Any = None
    latent_heat: Any = None
    melting_point: Any = None
    coordinates: str = "cartesian"
    divergence_form: bool = True
    drift: Any = None
    advection: str | None = None
    periodic: Sequence[str] | bool | None = None
    point_source: Sequence[PointSource | Mapping[str, Any]] = ()
    event: Sequence[Event | Mapping[str, Any]] = ()
    terms: Sequence[Term] = ()
    define: Mapping[str, str | float] = field(default_factory=dict)
    tables: Mapping[str, Any] = field(default_factory=dict)
    fields: Mapping[str, Any] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)
    input_files: Sequence[Path] = field(default=(), repr=False)

    names: dict[str, Node] = field(init=False, repr=False)
    conditions: list[Condition] = field(init=False, repr=False)
    wells: list[Well] = field(init=False, repr=False)
    changes: list[Change] = field(init=False, repr=False)
    own_terms: list[Term] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if self.final_time is not None:
            positive("final_time", self.final_time)
        if self.box is not None:
            as_box(self.box)
        for key in ("diffusion", "source", "dirichlet"):
            if getattr(self, key) is None:
                raise InputError(f"{key}: None is not a datum. Give one, or leave the key out.")
        for key in ("obstacle", "upper_obstacle"):
            if getattr(self, key) is None and getattr(self, key + "_where") is not None:
                raise InputError(f"{key}_where: there is no {key} to confine. Give one.")
        if not isinstance(self.divergence_form, bool):
            raise InputError("divergence_form: give true or false.")
        arrays = self.fields.arrays if isinstance(self.fields, ParsedData) else self.fields
        with files_read() as files:
            names = namespace(self.define, self.tables, arrays)
        data = ParsedData(_parsed(self, _KINDS, "", names))
        data.arrays = arrays
        _check_storage(data)
        vars(self).update(
            periodic=_axes(self.periodic),
            input_files=tuple(dict.fromkeys([*self.input_files, *files])),
            names=names,
            fields=data,
            conditions=[_condition(*item, names) for item in _listed(self, "boundary", Boundary)],
            wells=[Well.parse(*item, names) for item in _listed(self, "point_source", PointSource)],
            changes=[Change.parse(*item, names) for item in _listed(self, "event", Event)],
            own_terms=_own_terms(self.terms, names),
        )


def _check_storage(data: ParsedData) -> None:
    """Refuse data for the storage that contradict one another, or that have no meaning."""
    if "storage" in data and "capacity" in data:
        raise InputError(
            "storage and capacity exclude one another, as the capacity is the derivative of the "
            "storage in u. Keep one."
        )
    if "melting_point" in data and "latent_heat" not in data:
        raise InputError("melting_point: there is no latent_heat to take up there. Give one.")
    if "storage" in data and not data["storage"].uses_value:
        raise InputError("storage: it does not depend on u. Write c*u, or give it as the capacity.")
    for key, datum in data.items():
        if key in ("capacity", "storage") and datum.uses_gradient:
            raise InputError(f"{key}: it cannot depend on the gradient of u. Give it in x and u.")
        if key in ("storage", "latent_heat", "melting_point") and datum.datum.timed:
            raise InputError(
                f"{key}: it cannot depend on t, or what is stored would change by itself. Put such "
                "a change in the source."
            )


def _own_terms(terms: Sequence[Term] | Term, names: dict[str, Node]) -> list[Term]:
    """Return the user's terms with their data parsed."""
    result = []
    for i, term in enumerate(terms if isinstance(terms, list | tuple) else [terms], start=1):
        if not isinstance(term, Term):
            raise InputError(f"terms[{i}]: {term!r:.60} will not do. Give an instance of pvi.Term.")
        result.append(term.parsed(f"terms[{i}]", names))
    return result


def _parsed(
    owner: object, kinds: dict[str, Kind], prefix: str, names: dict[str, Node]
) -> dict[str, Field]:
    return {
        key: Field(prefix + key, value, kind, names, nonlinear=key in _MAY_USE_U)
        for key, kind in kinds.items()
        if (value := getattr(owner, key)) is not None
    }


def _listed[T](problem: ObstacleProblem, key: str, kind: type[T]) -> Iterator[tuple[str, T]]:
    """The entries of a list, each given as an object or a table, with their names in messages."""
    given = getattr(problem, key)
    entries = [given] if isinstance(given, kind | Mapping) else given
    if not isinstance(entries, list | tuple):
        raise InputError(f"{key}: give a list, as [[{key}]] tables.")
    arguments = {f.name: f.default for f in dataclasses.fields(cast(Any, kind))}
    for i, entry in enumerate(entries, start=1):
        with naming(f"{key}[{i}]"):
            if isinstance(entry, Mapping):
                for name in entry.keys() - arguments.keys():
                    raise unknown("key", name, arguments)
                for name in (n for n in arguments if arguments[n] is MISSING and n not in entry):
                    raise InputError(f"`{name}` is missing. Give it.")
                entry = kind(**entry)
            if not isinstance(entry, kind):
                raise InputError(f"{entry!r:.60} will not do. Give a {kind.__name__} or a table.")
        yield f"{key}[{i}]", entry


def _condition(name: str, boundary: Boundary, names: dict[str, Node]) -> Condition:
    parsed = _parsed(boundary, _BOUNDARY_KINDS, name + ".", names)
    for key, value in zip(("transfer", "flux"), boundary.robin or (), strict=False):
        parsed[key] = Field(name + ".robin", value, names=names, nonlinear=True)
    if not isinstance(boundary.interior, bool):
        raise InputError(f"{name}.interior: give true or false.")
    return Condition(Region(name + ".where", boundary.where, names), parsed, boundary.interior)


def _axes(periodic: object) -> list[str] | bool | None:
    if isinstance(periodic, bool | None):
        return periodic
    given = periodic if isinstance(periodic, list | tuple) else [periodic]
    axes = [str(axis).strip().lower() for axis in given]
    for axis in set(axes) - set("xyz"):
        with naming("periodic"):
            raise unknown("axis", axis, "xyz")
    return sorted(set(axes))
