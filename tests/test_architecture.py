"""The rules that keep the package's layers apart."""

import ast
import re

from shared import ROOT

PACKAGE = ROOT / "pvi_dolfinx"
LAYERS = [
    "support", "mesh", "problem", "methods", "solvers", "stepping", "models", "accuracy",
    "analysis", "output", "runs", "cli",
]  # fmt: skip


def imports_of(folder):
    """Each file of a folder with each module of the package that it imports, without the prefix."""
    for file in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pvi_dolfinx."):
                yield file, node.module.removeprefix("pvi_dolfinx.")


def test_imports_point_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for level, layer in enumerate(LAYERS):
        for file, module in imports_of(layer):
            assert module.split(".")[0] not in LAYERS[level + 1 :], f"{file} imports {module}"


def test_the_loop_and_the_solvers_know_no_problem_no_method_and_no_term():
    """The controllers of the loop watch data in time, which is all that they know of them."""
    allowed = {
        "solvers": r"exceptions|stack|(support|solvers)\b.*",
        "stepping": r"exceptions|stack|(support|solvers|stepping)\b.*|mesh\.points"
        r"|problem\.data\.(datum|field|formula)|problem\.formulas\..*",
    }
    for folder, pattern in allowed.items():
        for file, module in imports_of(folder):
            assert re.fullmatch(pattern, module), f"{file} imports {module}"


def test_one_file_reads_the_data_of_the_equation_by_name():
    by_name = re.compile(r'fields(\[|\.get\()"(diffusion|source|reaction|velocity|drift|capacity)"')
    readers = [
        file.relative_to(PACKAGE).as_posix()
        for file in PACKAGE.rglob("*.py")
        if by_name.search(re.sub(r'(?s)""".*?"""', "", file.read_text()))
    ]
    assert readers == ["models/gradient/equation.py"]
