from pvi_dolfinx.analysis import theory
from pvi_dolfinx.analysis.answers import *
from pvi_dolfinx.analysis.norms import errors
from pvi_dolfinx.mesh.load import *
from pvi_dolfinx.methods import *
from pvi_dolfinx.problem.definition import *
from pvi_dolfinx.problem.files import load_problem
from pvi_dolfinx.scheme.loop import march
