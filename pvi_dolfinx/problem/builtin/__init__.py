"""The built-in problems, which are ordinary problem files."""

from pathlib import Path


def built_in() -> dict[str, Path]:
    """The file of each built-in problem, by name."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
