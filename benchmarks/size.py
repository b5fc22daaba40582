"""Set-up time, step time and peak memory of one run of Test 1, in a process of its own.

Usage: size.py METHOD MESH DIMENSION
"""

import json
import re
import sys
from collections import Counter
from itertools import islice
from pathlib import Path
from time import perf_counter

import numpy as np
from run import CIRCLE, SPHERE

import pvi_dolfinx as pvi
from pvi_dolfinx.methods import METHODS
from pvi_dolfinx.stack import MPI

method, source, dim = sys.argv[1:]
problem, began = CIRCLE if dim == "2" else SPHERE, perf_counter()
D = METHODS[method](pvi.load_mesh(source, problem.box))
steps = pvi.march(problem, D, dt="h^2")
step = next(steps)  # set-up includes assembly and the first step
marks, iterations = [perf_counter()], []
for step in islice(steps, 10):
    marks.append(perf_counter())
    iterations.append(step.statistics.inner_iterations)
integral = step.integral

calls: Counter[str] = Counter()  # one more step, to count its messages
sys.setprofile(lambda frame, event, _: event == "call" and calls.update([frame.f_code.co_name]))
next(steps)
sys.setprofile(None)

result = {
    "cells": D.mesh.cell_count,
    "unknowns": D.unknowns,
    "integral": integral,
    "setup": marks[0] - began,
    "step": np.median(np.diff(marks)),
    "iterations": np.median(iterations),
    "memory": int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    * 1024e-9,
    "exchanges": calls["_exchange"],
    "reductions": calls["reduce"],
    "ghosts": D.mesh.comm.allreduce(len(D.layout.ghosts), MPI.MAX),
}
steps.close()
if D.mesh.comm.rank == 0:
    print(json.dumps(result))
