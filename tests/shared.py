"""Where the public mesh files are, when they are there."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
MESHES = ROOT.parent / "shared" / "meshes"
needs_meshes = pytest.mark.skipif(
    not MESHES.is_dir(), reason="the public mesh files are not in ../shared/meshes"
)
