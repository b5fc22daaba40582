"""`pvi mesh`."""

import json
import warnings
from argparse import Namespace
from typing import Any

from pvi_dolfinx.cli.terminal import listing, show
from pvi_dolfinx.exceptions import InputError, PviWarning, place
from pvi_dolfinx.mesh.families.names import parse_family
from pvi_dolfinx.mesh.load import load_mesh, read_whole
from pvi_dolfinx.mesh.statistics import statistics
from pvi_dolfinx.output import meshes
from pvi_dolfinx.output.figures.pictures import STILLS, plot
from pvi_dolfinx.output.paths import check_apart, writable
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.communicators import on_root

_USUAL_DIM = 2  # the default of --dim, with which a family takes the dimension of its counts


def run(args: Namespace) -> None:
    """Describe a mesh, and draw or convert it if asked. Collective."""
    comm = MPI.COMM_WORLD
    output = args.output and writable(comm, args.output, meshes.WRITERS)
    picture = args.plot and writable(comm, args.plot, STILLS)
    family = parse_family(args.mesh)
    asked = args.dim != _USUAL_DIM
    box = [[0] * args.dim, [1] * args.dim] if family and asked else None
    options = _options(args)
    mesh = load_mesh(args.mesh, box, **options)
    check_apart(comm, filter(None, [output, picture]), mesh.input_files)
    if asked and mesh.dim != args.dim:
        raise InputError(f"--dim: {args.mesh} is {mesh.dim}D. Leave it out, as it is for families.")
    result = statistics(mesh)
    if output:  # a file is read again, to keep the order of its cells
        on_root(comm, lambda: meshes.write(output, read_whole(args.mesh, box, **options)))
        if mesh.periodic or mesh.point_groups:
            message = f"{output}: tagged points and periodic maps are not written."
            warnings.warn(f"{message} Solve on {args.mesh} to use them.", PviWarning, stacklevel=1)
    if picture:
        plot(mesh, picture)
    show(json.dumps(result) if args.json else _described(result))


def _options(args: Namespace) -> dict[str, Any]:
    """Return the keywords of `load_mesh`. A bare `--cracks` keeps duplicate vertices apart."""
    return {
        "cracks": False if args.cracks is None else args.cracks or True,
        "facet_tags": args.facet_tags,
    }


def _described(result: dict[str, Any]) -> str:
    tags = (
        f"{t['name'] or 'tag'} ({t['number']}): {t['count']} {t['kind']}s" for t in result["tags"]
    )
    maps = (
        f"{entry['faces']} faces, shift {place(entry['shift'])}" for entry in result["periodic"]
    )
    lines = result | {
        "box": " to ".join(map(place, result["box"])),
        "tags": "; ".join(tags) or "none",
        "arrays": "; ".join(f"{name} ({where})" for name, where in result["arrays"].items()),
        "periodic": "; ".join(maps),
    }
    return listing(
        {
            name.replace("_", " "): f"{value:.6g}" if isinstance(value, float) else value
            for name, value in lines.items()
            if value != ""
        }
    )
