"""C source to a loaded library, through the compiler that FFCx needs anyway."""

import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
import subprocess
import tempfile
from pathlib import Path

from pvi_dolfinx.exceptions import InputError

_FLAGS = ("-O2", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")
_TUNINGS = (("-march=native", "-mprefer-vector-width=256"), ("-march=native",), ())  # best first


def command() -> list[str]:
    """The C compiler: $CC, or `cc`."""
    return shlex.split(os.environ.get("CC") or "cc")


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "pvi_dolfinx")


@functools.cache
def library(source: str) -> ctypes.CDLL:
    """Compile `source` for this processor, or find it in the cache. Ranks may race safely."""
    name = (
        hashlib.sha256(f"{source}{_FLAGS}{_TUNINGS}{_processor()}".encode()).hexdigest()[:24]
        + ".so"
    )
    try:
        return ctypes.CDLL(str(cache_folder() / name))
    except OSError:
        pass
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache_folder()) as folder:
            built = build(source, Path(folder, name))
            return ctypes.CDLL(str(built.replace(cache_folder() / name)))
    except OSError:  # no cache to write to, as for an arbitrary user in a container
        with tempfile.TemporaryDirectory() as folder:
            return ctypes.CDLL(str(build(source, Path(folder, name))))


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    features = re.search(r"^(flags|Features).*", info.read_text() if info.exists() else "", re.M)
    return platform.machine() + (features[0] if features else platform.node())


def build(source: str, target: Path) -> Path:
    for tuning in _TUNINGS:
        call = [*command(), *_FLAGS, *tuning, "-x", "c", "-", "-o", str(target), "-lm"]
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
