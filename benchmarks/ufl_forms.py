"""`FormProblem` beside the quickest `NonlinearProblem` script, in time and in peak memory."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from timing import report

# Each problem's size, and the linear solvers that a script may do best with.
PROBLEMS = {
    "hertz": (128, ["MUMPS"]),
    "sphere": (200, ["MUMPS", "CG/ICC"]),
    "plate": (24, ["MUMPS"]),
    "cahn_hilliard": (45, ["MUMPS LU", "PETSc LU"]),
    "fracture": (64, ["MUMPS"]),
    "moving_contact": (500, ["CG/ICC", "CG/GAMG"]),
}
_AGREEMENT = 1e-5  # relative; the scripts stop at a residual that has fallen by 1e-9


def measured(name: str, size: int, solver: str) -> dict[str, np.ndarray]:
    """Return the solution, the seconds and the megabytes of a run in a process of its own."""
    with TemporaryDirectory() as folder:
        file, program = Path(folder, "run.npz"), Path(__file__).with_name("form_scripts.py")
        subprocess.run([sys.executable, program, name, str(size), solver, file], check=True)
        return dict(np.load(file))


def forms() -> None:
    for name, (size, linear_solvers) in PROBLEMS.items():
        ours = measured(name, size, "ours")
        scripts = {solver: measured(name, size, solver) for solver in linear_solvers}
        for solver, run in scripts.items():
            difference = abs(run["u"] - ours["u"]).max()
            assert difference < _AGREEMENT * abs(ours["u"]).max(), f"{name}: {solver} disagrees"
        solver, best = min(scripts.items(), key=lambda item: item[1]["seconds"])
        figures = "{seconds:.2f} s, {megabytes:.0f} MB"
        report(name.replace("_", " "), f"ours, {len(ours['u'])} unknowns", figures.format(**ours))
        time, memory = (best[key] / ours[key] for key in ("seconds", "megabytes"))
        ratios = f"{time:.2f}× and {memory:.2f}×"
        report("", f"NonlinearProblem: {solver}", f"{figures.format(**best)}: {ratios}")
