"""Gradient discretisations. Nothing outside this package asks which one it has."""

import os
import pkgutil
import sys
import traceback

from pvi_dolfinx.exceptions import InputError, naming, unknown
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.methods.cr import CrouzeixRaviart
from pvi_dolfinx.methods.hho.method import HHO
from pvi_dolfinx.methods.hmm import HMM
from pvi_dolfinx.methods.lumped import LumpedP1
from pvi_dolfinx.methods.p1 import P1
from pvi_dolfinx.methods.p2 import P2
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.callbacks import user_code
from pvi_dolfinx.support.communicators import lasting

METHODS: dict[str, type[GradientDiscretisation]] = {
    method.name: method for method in (P1, LumpedP1, CrouzeixRaviart, HMM, P2, HHO)
}


def method_named(name: object, comm: MPI.Comm = MPI.COMM_WORLD) -> type[GradientDiscretisation]:
    """Return the built-in method of this name, or import one named `module:Class`. Collective."""
    if ":" in str(name):
        with naming(f"method {name}"), user_code(lasting(comm)):
            return _checked(_imported(str(name)))
    if str(name).lower() not in METHODS:
        raise unknown("method", name, [*METHODS, "module:Class"])
    return METHODS[str(name).lower()]


def _imported(name: str) -> object:
    """Return what `module:name` stands for. The working directory is searched first."""
    module, _, attribute = name.partition(":")
    folder = os.getcwd()
    sys.path.insert(0, folder)
    try:
        return pkgutil.resolve_name(f"{module.removesuffix('.py').replace('/', '.')}:{attribute}")
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        places = [f" at {f.filename}:{f.lineno}" for f in frames if f.name == "<module>"]
        raise InputError(
            f"it cannot be imported ({type(error).__name__}{''.join(places[:1])}: {error}). Name a "
            "class of a working module, which is installed or lies in the working directory."
        ) from error
    finally:
        sys.path.remove(folder)


def _checked(method: object) -> type[GradientDiscretisation]:
    if not (isinstance(method, type) and issubclass(method, GradientDiscretisation)):
        raise InputError("it is no method. Name a class derived from pvi.GradientDiscretisation.")
    missing = sorted(method.__abstractmethods__) + ["name"] * (not hasattr(method, "name"))
    if missing:
        raise InputError(f"the class lacks {', '.join(missing)}. Add that to it.")
    return method
