"""`pvi mesh`."""

import json
from argparse import Namespace

from pvi_dolfinx.cli.terminal import listing, show
from pvi_dolfinx.exceptions import place
from pvi_dolfinx.mesh import writers
from pvi_dolfinx.mesh.load import load_mesh, parse_family, read_whole
from pvi_dolfinx.mesh.statistics import statistics
from pvi_dolfinx.output.paths import writable
from pvi_dolfinx.output.pictures import STILLS, plot
from pvi_dolfinx.parallel import on_root
from pvi_dolfinx.stack import MPI


def run(args: Namespace) -> None:
    comm = MPI.COMM_WORLD
    output = args.output and writable(comm, args.output, writers.WRITERS)
    picture = args.plot and writable(comm, args.plot, STILLS)
    box = [[0] * args.dim, [1] * args.dim] if parse_family(args.mesh) else None
    mesh = load_mesh(args.mesh, box)
    result = statistics(mesh)
    if output:  # a file is read again, to keep the order of its cells
        on_root(comm, lambda: writers.write(output, read_whole(args.mesh, box)))
    if picture:
        plot(mesh, picture)
    if args.json:
        show(json.dumps(result))
        return
    tags = [
        f"{t['name'] or 'tag'} ({t['number']}): {t['count']} {t['kind']}s" for t in result["tags"]
    ]
    result |= {"box": " to ".join(map(place, mesh.box)), "tags": "; ".join(tags) or "none"}
    show(
        listing(
            {
                k.replace("_", " "): f"{v:.6g}" if isinstance(v, float) else v
                for k, v in result.items()
            }
        )
    )
