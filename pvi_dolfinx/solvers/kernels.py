"""The loops of `kernels.c`, callable with numpy arrays."""

import ctypes
import functools
import re
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from pvi_dolfinx.compiler import library

_SCALARS = {"int": ctypes.c_int, "double": ctypes.c_double, "void": None}


@functools.cache
def kernels() -> SimpleNamespace:
    """Each function of the C file, with its signature read from the source."""
    source = Path(__file__).with_suffix(".c").read_text(encoding="utf-8")
    compiled, result = library(source), SimpleNamespace()
    for returns, name, parameters in re.findall(r"^(void|double) (\w+)\((.*?)\)", source, re.M | re.S):
        function = getattr(compiled, name)
        function.restype = _SCALARS[returns]
        function.argtypes = [
            ctypes.c_void_p if "*" in p else _SCALARS[p.split()[0]]
            for p in parameters.replace("CSR", "int n, *, *, *").split(",")
        ]
        setattr(result, name, _with_arrays(function))
    return result


def _with_arrays(function: Any) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        return function(*[a.ctypes.data if type(a) is np.ndarray else a for a in args])

    return call
