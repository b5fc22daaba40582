"""Compiles C source into functions of numpy arrays, with cffi and the compiler that FFCx needs."""

from __future__ import annotations

import functools
import hashlib
import os
import platform
import re
import runpy
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import numpy as np
from cffi import FFI, __version_info__

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.support.arrays import Array

_FLAGS = ("-O2", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")
# Best first. Vectors of 512 bits lower the clock of some processors by more than they gain.
_TUNINGS = (("-march=native", "-mprefer-vector-width=256"), ("-march=native",), ())
_SUFFIXES = (".so", ".py", ".sha256")  # the checksum is put in place last
_DTYPES = {
    "double": np.dtype(np.float64),
    "float": np.dtype(np.float32),
    "int": np.dtype(np.intc),
    "long": np.dtype(np.long),
    "signed char": np.dtype(np.int8),
    "_Bool": np.dtype(np.bool_),
}


class CFunction:
    """A C function. Each pointer takes a contiguous array of exactly its type, or None."""

    def __init__(self, ffi: FFI, name: str, function: Any) -> None:
        self._ffi = ffi
        self._name = name
        self._function = function
        self._pointers = [
            (position, _DTYPES[kind.item.cname], ffi.typeof(f"{kind.item.cname}[]"))
            for position, kind in enumerate(ffi.typeof(function).args)
            if kind.kind == "pointer"
        ]

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*self._converted(arguments))

    def bind(self, *arguments: Any) -> Callable[..., Any]:
        """Check and fix the first arguments, for many cheap calls. Their arrays are kept alive."""
        return functools.partial(self._function, *self._converted(arguments))

    def _converted(self, arguments: tuple[Any, ...]) -> list[Any]:
        result = list(arguments)
        for position, dtype, kind in self._pointers:
            if position >= len(result):
                break
            array = result[position]
            if array is None:
                result[position] = self._ffi.NULL
            elif array.dtype == dtype and array.flags.c_contiguous:
                result[position] = self._ffi.from_buffer(kind, array)
            else:
                raise TypeError(f"argument {position + 1} of {self._name} is no array of {dtype}")
        return result


class Library:
    """The functions that a header declares, as attributes."""

    def __init__(self, stem: Path) -> None:
        ffi = runpy.run_path(f"{stem}.py")["ffi"]
        self._handle = ffi.dlopen(f"{stem}.so")
        for name in dir(self._handle):
            setattr(self, name, CFunction(ffi, name, getattr(self._handle, name)))

    def __getattr__(self, name: str) -> CFunction:
        raise AttributeError(f"the header declares no function '{name}'")


@functools.cache
def load(header: str, source: str, flags: tuple[str, ...] = ()) -> Library:
    """Compile `source` for this processor, or find it in the cache. Ranks may race safely.

    A damaged library is built again. An intact one is used whichever compiler made it, so that a
    warm cache needs none.

    Args:
        header: Plain declarations, with no macros. The compiler checks the source against them,
            and cffi the calls.
        source: The definitions.
        flags: Further flags for the compiler.
    """
    recipe = (header, source, flags, _FLAGS, _TUNINGS, _processor(), __version_info__)
    name = hashlib.sha256(repr(recipe).encode()).hexdigest()[:24]
    cached = cache_folder() / name
    if _is_intact(cached):
        with suppress(OSError):  # as when it was linked against another machine's C library
            return Library(cached)
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache_folder()) as folder:
            draft = _build_module(header, source, flags, Path(folder, name))
            for suffix in _SUFFIXES:
                draft.with_suffix(suffix).replace(cached.with_suffix(suffix))
        return Library(cached)
    except OSError:  # no cache to write to, as for an arbitrary user in a container
        with tempfile.TemporaryDirectory() as folder:
            return Library(_build_module(header, source, flags, Path(folder, name)))


def load_files(header: Path, *sources: Path) -> Library:
    """Compile files of the package as one unit, in this order, or find them in the cache."""
    texts = [file.read_text(encoding="utf-8") for file in (header, *sources)]
    return load(texts[0], "\n".join(texts[1:]))


def loader(module: str, stem: str, sources: Sequence[str] = ()) -> Callable[[], Library]:
    """Return a function that loads STEM.h and STEM.c, beside the file `module`, on first use.

    If `sources` names the stems of several C files, they take the place of STEM.c.
    """
    names = f"{stem}.h", *(f"{source}.c" for source in sources or [stem])
    return functools.cache(lambda: load_files(*map(Path(module).with_name, names)))


@functools.cache
def load_for_dimension(module: str, stem: str, dim: int) -> Library:
    """Load STEM.h and STEM.c beside the file `module`, with DIM defined so that loops unroll.

    Products are rounded before they are added, so that equal ones cancel exactly.
    """
    header, source = (
        Path(module).with_name(stem + suffix).read_text(encoding="utf-8") for suffix in (".h", ".c")
    )
    return load(header, source, (f"-DDIM={dim}", "-fpeel-loops", "-ffp-contract=off"))


def ints(*arrays: Array) -> list[Array]:
    """Return the arrays as contiguous arrays for `int *`."""
    return [np.ascontiguousarray(array, dtype=np.intc) for array in arrays]


def longs(*arrays: Array) -> list[Array]:
    """Return the arrays as contiguous arrays for `long *`."""
    return [np.ascontiguousarray(array, dtype=np.long) for array in arrays]


def doubles(*arrays: Array) -> list[Array]:
    """Return the arrays as contiguous arrays for `double *`."""
    return [np.ascontiguousarray(array, dtype=np.float64) for array in arrays]


def command() -> list[str]:
    """Return the C compiler: $CC, or `cc`."""
    return shlex.split(os.environ.get("CC") or "cc")


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "pvi_dolfinx")


def remove_damaged() -> int:
    """Delete the cache's damaged libraries, and return how many there were."""
    stems = [file.with_suffix("") for file in cache_folder().glob("*.sha256")]
    damaged = [stem for stem in stems if not _is_intact(stem)]
    for stem in damaged:
        for suffix in _SUFFIXES:
            with suppress(OSError):  # `load` passes over what cannot be deleted
                stem.with_suffix(suffix).unlink()
    return len(damaged)


def build(source: str, target: Path, flags: tuple[str, ...] = ()) -> Path:
    """Compile a shared library, with the best tuning that the compiler knows."""
    for tuning in _TUNINGS:
        call = [*command(), *_FLAGS, *tuning, *flags, "-x", "c", "-", "-o", str(target), "-lm"]
        try:
            run = subprocess.run(call, input=source, text=True, capture_output=True, check=False)
        except OSError as error:
            complaint = str(error)
            break
        if run.returncode == 0:
            return target
        complaint = run.stderr.strip()[-300:]
    raise InputError(
        f"the C compiler '{command()[0]}' does not work ({complaint}). "
        "Install one (`apt-get install gcc libc6-dev`), or name it in $CC."
    )


def _build_module(header: str, source: str, flags: tuple[str, ...], stem: Path) -> Path:
    """Write STEM.so, STEM.py with the parsed header, which is slow to parse, and their checksum."""
    build(f"{header}\n{source}", stem.with_suffix(".so"), flags)
    ffi = FFI()
    ffi.cdef(header)
    ffi.set_source("kernels", None)
    with redirect_stdout(None):
        ffi.emit_python_code(str(stem.with_suffix(".py")))
    stem.with_suffix(".sha256").write_bytes(_checksum(stem))
    return stem


def _checksum(stem: Path) -> bytes:
    contents = b"".join(stem.with_suffix(suffix).read_bytes() for suffix in (".so", ".py"))
    return hashlib.sha256(contents).hexdigest().encode()


def _is_intact(stem: Path) -> bool:
    """Return True if a library is as it was written. Loading a truncated one would crash."""
    try:
        return stem.with_suffix(".sha256").read_bytes() == _checksum(stem)
    except OSError:
        return False


@functools.cache
def _processor() -> str:
    """Return what `-march=native` depends on, since unlike nodes may share one cache."""
    info = Path("/proc/cpuinfo")
    features = re.search(r"^(flags|Features).*", info.read_text() if info.exists() else "", re.M)
    return platform.machine() + (features[0] if features else platform.node())
