"""Gradient discretisations. Nothing outside this package asks which one it has."""

from pvi_dolfinx.exceptions import unknown
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.cr import CrouzeixRaviart
from pvi_dolfinx.methods.hho.method import HHO
from pvi_dolfinx.methods.hmm import HMM
from pvi_dolfinx.methods.lumped import LumpedP1
from pvi_dolfinx.methods.p1 import P1
from pvi_dolfinx.methods.p2 import P2

METHODS: dict[str, type[GradientDiscretisation]] = {
    method.name: method for method in (P1, LumpedP1, CrouzeixRaviart, HMM, P2, HHO)
}


def method_named(name: object) -> type[GradientDiscretisation]:
    if str(name).lower() not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[str(name).lower()]
