"""The child process: a pickled call on standard input, its pickled outcome on standard output."""

import os
import pickle
import resource
import runpy
import sys
import traceback
from contextlib import suppress

# What a reader may use: enough to load its library, and more in proportion to the file's size.
_MEMORY = 2**31
_MEMORY_PER_BYTE = 100
_SECONDS = 10
_BYTES_PER_SECOND = 10**6


def limit(size: int) -> None:
    """Allow ample memory and processor time for reading `size` bytes, and no more."""
    for kind, most in (
        (resource.RLIMIT_AS, _MEMORY + _MEMORY_PER_BYTE * size),
        (resource.RLIMIT_CPU, _SECONDS + size // _BYTES_PER_SECOND),
        (resource.RLIMIT_CORE, 0),
    ):
        with suppress(ValueError, OSError):  # The limit is lower already.
            resource.setrlimit(kind, (most, most))


def main() -> None:
    sys.path[:], file, name, arguments, size = pickle.load(sys.stdin.buffer)
    reply = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    try:
        function = runpy.run_path(file)[name]
        if size is not None:
            limit(size)
        outcome = "done", function(*arguments)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        importing = isinstance(error, ImportError) or "<module>" in [f.name for f in frames]
        outcome = "missing" if importing else "failed", str(error) or type(error).__name__
    with reply:
        pickle.dump(outcome, reply)
    os._exit(0)


if __name__ == "__main__":
    main()
