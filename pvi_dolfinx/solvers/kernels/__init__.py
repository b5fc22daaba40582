"""The loops of the C files here, callable with numpy arrays."""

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


class Kernel:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, *args: Any) -> Any:
        return self._function(*[a.ctypes.data if type(a) is np.ndarray else a for a in args])

    def bind(self, *args: Any) -> Callable[..., Any]:
        """Fix the first arguments, to call it often at little cost. Their arrays are kept alive."""
        pointers = [a.ctypes.data_as(ctypes.c_void_p) if type(a) is np.ndarray else a for a in args]
        return functools.partial(self._function, *pointers)


@functools.cache
def kernels() -> SimpleNamespace:
    """Each function of the C files, with its signature read from the source."""
    files = [Path(__file__).with_name("shared.h"), *sorted(Path(__file__).parent.glob("*.c"))]
    source = "".join(f.read_text(encoding="utf-8") for f in files).replace(
        '#include "shared.h"', ""
    )
    compiled, result = library(source), SimpleNamespace()
    macros = dict(re.findall(r"^#define (\w+)\S* (.*)", source, re.M))
    for returns, name, given in re.findall(
        r"^(void|int|double) (\w+)\((.*?)\) \{", source, re.M | re.S
    ):
        parameters = re.sub(r"\b([A-Z]{2,})(\(\w+\))?", lambda use: macros[use[1]], given)
        function = getattr(compiled, name)
        function.restype = _SCALARS[returns]
        function.argtypes = [
            ctypes.c_void_p if "*" in p else _SCALARS[p.split()[0]] for p in parameters.split(",")
        ]
        setattr(result, name, Kernel(function))
    return result
