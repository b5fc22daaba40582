"""The names that a problem's formulas may use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pvi_dolfinx.exceptions import InputError, naming
from pvi_dolfinx.problem.formulas import parser as formula
from pvi_dolfinx.problem.formulas.expression import ARRAY, Node
from pvi_dolfinx.problem.tables.files import read_table
from pvi_dolfinx.problem.tables.interpolation import table

__all__ = ["namespace", "read_table"]


def namespace(
    define: Mapping[str, str | float],
    tables: Mapping[str, Any] | None = None,
    fields: Mapping[str, str] | None = None,
) -> dict[str, Node]:
    """Return the built-in names and the user's names, for `parse`. Not collective.

    Args:
        define: Numbers and formulas, which may use one another, the tables and the fields.
        tables: For each name, anything that `read_table` takes.
        fields: For each name, the name of an array in the mesh's file.
    """
    sections = {"define": define, "tables": tables or {}, "fields": fields or {}}
    owners: dict[str, str] = {}
    for section, entries in sections.items():
        if not isinstance(entries, Mapping):
            raise InputError(f"{section}: give a table of names, as [{section}].")
        for name in map(str, entries):
            if section != "define" and formula.is_reserved(name):
                raise InputError(
                    f"{section}: '{name}' is reserved or is not a name. Choose another."
                )
            if owners.setdefault(name, section) != section:
                raise InputError(f"{section}: '{name}' is in [{owners[name]}] too. Rename one.")

    names = dict(formula.BUILT_IN)
    for name, source in (tables or {}).items():
        with naming(f"tables.{name}"):
            names[name] = Node(table(name, read_table(source)))
    for name, array in (fields or {}).items():
        if not isinstance(array, str):
            raise InputError(f"fields.{name}: give the name of an array of the mesh, in quotes.")
        names[name] = Node(ARRAY + array)
    return formula.define(define, names)
