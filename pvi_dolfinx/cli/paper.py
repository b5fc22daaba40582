"""`pvi paper`."""

from argparse import Namespace
from pathlib import Path

from pvi_dolfinx.cli.terminal import note, show
from pvi_dolfinx.runs.studies.paper import Reproduction


def run(args: Namespace) -> None:
    tables = Reproduction(Path(args.out), args.meshes and Path(args.meshes), note).run()
    show("\n\n".join(table.text() for table in tables.values()))
    note(f"All tables and figures are in {Path(args.out, 'report.html')}")
