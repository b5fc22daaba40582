"""Problem files: TOML, however it was saved."""

from __future__ import annotations

import dataclasses
import os
import re
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pvi_dolfinx.exceptions import InputError, PviWarning, naming, unknown
from pvi_dolfinx.mesh.families.grading import SIDES
from pvi_dolfinx.mesh.load import parse_family
from pvi_dolfinx.problem.builtin import built_in
from pvi_dolfinx.problem.formulas.expression import Node
from pvi_dolfinx.problem.formulas.parser import PASTED, parse
from pvi_dolfinx.problem.names import namespace, read_table
from pvi_dolfinx.problem.obstacle import ObstacleProblem
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.communicators import on_root
from pvi_dolfinx.support.options import FILE_OPTIONS, RULES
from pvi_dolfinx.support.text import decode, files_read, read_bytes

FORMAT = 1
MAX_BYTES = 1 << 20
_DATA = [
    f.name
    for f in dataclasses.fields(ObstacleProblem)
    if f.init and f.name not in ("defaults", "input_files", "terms", *FILE_OPTIONS)
]
_LISTS = {
    "boundary": (),
    "point_source": ("at",),
    "event": ("times",),
}  # with their keys of numbers
# The keys that format 1 began with. A file may have any later key as an unused name in [define].
_FIRST_KEYS = {
    "obstacle", "upper_obstacle", "obstacle_where", "upper_obstacle_where", "source", "initial",
    "diffusion", "reaction", "velocity", "dirichlet", "boundary", "final_time", "exact", "box",
    "define", "mesh", "fit", "method", "solver", "steps", "dt", "times", "time_scheme",
    "time_points", "tolerance", "steady_tolerance", "output_times", "probes", "petsc_options",
}  # fmt: skip
_NUMBERS = ("box", "final_time", *(key for key, rule in RULES.items() if rule.has_formulas))
_QUOTES = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "\u00a0": " "})
_PATH_LINE = re.compile(
    r"""(\s*(?:mesh|facet_tags|(?:[\w.]+|\w+\s*=\s*\{.*?\bfile)"""
    r"""(?=.*\.(?:csv|tsv|txt|dat|npy|xls[xm])["']))\s*=\s*)(["'])(.*?)\2(.*)""",
    re.I,
)


def load_problem(
    source: str | os.PathLike[str],
    *,
    define: Mapping[str, str | float] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> ObstacleProblem:
    """Read a problem file, or a built-in problem by its name. Collective.

    The file's mesh, method, steps and the like are in the result's `defaults`.

    Args:
        source: A path, or the name of a built-in problem.
        define: New numbers or formulas for names in the file's [define].
        comm: The ranks that call it.
    """
    path, text = comm.bcast(on_root(comm, lambda: _find(os.fspath(source))))
    with naming(source):
        table = _table(text)
        definitions = table.get("define", {})
        if not isinstance(definitions, dict):
            raise InputError("define: give a [define] table of names and formulas.")
        table["define"] = definitions = _overridden(definitions, define or {})
        with files_read() as files:
            table["tables"] = comm.bcast(
                on_root(comm, lambda: _tables(table.get("tables", {}), path.parent))
            )
        table["input_files"] = comm.bcast([path.resolve(), *files])
        names = namespace(definitions, table["tables"], table.get("fields"))
        for key in table.keys() & _NUMBERS:
            with naming(key):
                table[key] = _numbers(table[key], names)
        for key, numeric in _LISTS.items():
            for entry in _entries(table, key):
                for name in entry.keys() & numeric:
                    with naming(f"{key}.{name}"):
                        is_tag = name == "at" and isinstance(entry[name], str)
                        entry[name] = entry[name] if is_tag else _numbers(entry[name], names)
        if isinstance(grading := table.get("grading"), dict):
            with naming("grading"):
                table["grading"] = {
                    k: _towards(v, names) if k == "towards" else _numbers(v, names)
                    for k, v in grading.items()
                }
        if "mesh" in table:
            table["mesh"] = comm.bcast(on_root(comm, lambda: _mesh(table["mesh"], path.parent)))
        if "facet_tags" in table:
            table["facet_tags"] = comm.bcast(
                on_root(comm, lambda: _beside("facet_tags", table["facet_tags"], path.parent))
            )
        defaults = {key: table.pop(key) for key in FILE_OPTIONS if key in table}
        return ObstacleProblem(**table, defaults=defaults)


def _find(source: str) -> tuple[Path, str]:
    path = Path(source)
    if not path.is_file() and source.lower() in built_in():
        path = built_in()[source.lower()]
    elif not path.exists() and not path.suffix and len(path.parts) <= 1:
        raise unknown("problem (no such file or built-in)", source, built_in())
    raw = read_bytes(path, MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"{path}: a problem file may have {MAX_BYTES} bytes. Is it the right file?"
        )
    return path, decode(raw)


def _table(text: str) -> dict[str, Any]:
    lines = [_clean(line) for line in text.split("\n")]
    try:
        raw = tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        at = re.search(r"line (\d+)", str(error))
        line = lines[int(at[1]) - 1] if at else lines[-1]
        mend = "Write key = value, with formulas and names in quotes."
        if re.search(r"=\s*[-+]?\d+,\d", line):
            mend = "That looks like a decimal comma: write a point, 0.5 and not 0,5."
        raise InputError(f"not valid TOML: {error}: `{line.strip():.80}`. {mend}") from None
    if not raw:
        raise InputError("the file is empty. `pvi show tent` prints one to start from.")
    table = _lower_keys(raw)
    version = table.pop("format", FORMAT)
    if version != FORMAT:
        raise InputError(f"format: {version!r} is not {FORMAT}. Use a newer pvi_dolfinx.")
    for key in table:
        if key not in (*_DATA, *FILE_OPTIONS):
            raise unknown("key", key, [*_DATA, *FILE_OPTIONS])
    for key, kind, example in (("fit", bool, "true or false"), ("petsc_options", dict, "a table")):
        if not isinstance(table.get(key, kind()), kind):
            raise InputError(f"{key}: {table[key]!r:.60} will not do. Give {example}.")
    for key in table.keys() & _LISTS.keys():
        entries = table[key] if isinstance(table[key], list) else [table[key]]
        table[key] = [_lower_keys(entry) if isinstance(entry, dict) else entry for entry in entries]
    definitions = table.get("define", {})
    if isinstance(definitions, dict):
        for key in (definitions.keys() & {*_DATA, *FILE_OPTIONS}) - _used(table):
            message = f"define.{key}: this key has no effect below [define]. Move it above."
            if key in _FIRST_KEYS:
                raise InputError(message)
            warnings.warn(message, PviWarning, stacklevel=3)
        if all(key.isupper() for key in raw):  # in a file of capitals, T is the time
            table["define"] = {"T": "t", **definitions}
    return table


def _entries(table: dict[str, Any], key: str) -> list[dict[str, Any]]:
    return [entry for entry in table.get(key, ()) if isinstance(entry, dict)]


def _overridden(definitions: dict[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    for name in new.keys() - definitions.keys():
        raise unknown("name in [define]", name, definitions)
    return definitions | dict(new)


def _tables(given: object, folder: Path) -> dict[str, Any]:
    """The rows of each table: from its file, or as they are written out in place."""
    if not isinstance(given, dict):
        raise InputError('tables: give a [tables] section of names and files, as bed = "bed.csv".')
    result = {}
    for name, source in given.items():
        with naming(f"tables.{name}"):
            if not isinstance(source, list):
                source = _lower_keys(source) if isinstance(source, dict) else {"file": source}
                if "file" in source:
                    source["file"] = _beside("the file", source["file"], folder)
            result[name] = read_table(source)
    return result


def _used(table: dict[str, Any]) -> set[str]:
    """The words in all values, however deep."""
    values = [*table.get("define", {}).values(), *(v for k, v in table.items() if k != "define")]
    return set(re.findall(r"\w+", repr(values).lower()))


def _clean(line: str) -> str:
    line = line.translate(_QUOTES)
    if mesh := _PATH_LINE.fullmatch(line):  # a Windows path is not a string of escapes
        path = re.sub(r"\\+", "/", mesh[3])
        return f"{mesh[1]}{mesh[2]}{path}{mesh[2]}{mesh[4]}"
    line = re.sub(r"(?i)(=\s*)(true|false)\b", lambda m: m[0].lower(), line)
    return line.translate(PASTED)


def _lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in table.items():
        plain = key.strip().lower().replace("-", "_")
        if plain in result:
            raise InputError(f"{plain}: it is given twice, in two spellings. Keep one.")
        result[plain] = value
    return result


def _numbers(value: Any, names: dict[str, Node]) -> Any:
    """`value` with its formulas, such as "2*pi", worked out."""
    if isinstance(value, list):
        return [_numbers(entry, names) for entry in value]
    if not isinstance(value, str):
        return value
    number = parse(value, names).op
    if not isinstance(number, float):
        raise InputError(f'"{value}" depends on x or t. Give a constant.')
    return number


def _towards(value: Any, names: dict[str, Node]) -> Any:
    """Return the target of a grading with its formulas worked out, and its names of sides kept."""
    if isinstance(value, dict):
        return {axis: _numbers(entry, names) for axis, entry in value.items()}
    is_sides = isinstance(value, list) and any(v in SIDES and v not in names for v in value)
    return value if is_sides or isinstance(value, str) else _numbers(value, names)


def _mesh(name: object, folder: Path) -> str:
    if not isinstance(name, str):
        raise InputError(f'mesh: {name!r} is not a mesh. Give "FAMILY:N" or a path, in quotes.')
    if parse_family(name):
        return name
    return _beside("mesh", name, folder)


def _beside(key: str, name: object, folder: Path) -> str:
    """The path of a file that is named relative to the problem file."""
    if not isinstance(name, str):
        raise InputError(f"{key}: {name!r:.60} is not a path. Give one, in quotes.")
    if re.match(r"[A-Za-z]:/", name) and os.name != "nt":
        raise InputError(
            f"{key}: '{name}' is on a Windows drive, which does not exist here. "
            "Give the path relative to the problem file."
        )
    path = folder
    for part in Path(name).parts:  # Windows ignores letter case, so its users' paths do
        alike = [p for p in path.glob("*") if p.name.casefold() == part.casefold()]
        path = alike[0] if len(alike) == 1 else path / part
    return str(path)
