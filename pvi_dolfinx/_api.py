"""Where each public name is defined."""

# ruff: noqa: F401
from pvi_dolfinx.analysis.answers import boundary_flux, flux, gradient, integrate
from pvi_dolfinx.analysis.fronts import free_boundary, level_set
from pvi_dolfinx.analysis.norms import errors
from pvi_dolfinx.analysis.probes import probe, probe_line
from pvi_dolfinx.mesh.load import load_mesh, mesh_from_arrays
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.methods import HHO, HMM, P1, P2, CrouzeixRaviart, GradientDiscretisation, LumpedP1
from pvi_dolfinx.methods.element import FiniteElement
from pvi_dolfinx.methods.polytopal import PolytopalMethod
from pvi_dolfinx.models.step import Step
from pvi_dolfinx.output.figures.pictures import plot
from pvi_dolfinx.output.series import TimeSeries
from pvi_dolfinx.problem.data.ufl.datum import unknown
from pvi_dolfinx.problem.events import Event, PointSource
from pvi_dolfinx.problem.files import load_problem
from pvi_dolfinx.problem.form import FormProblem
from pvi_dolfinx.problem.obstacle import Boundary, ObstacleProblem
from pvi_dolfinx.problem.term import Integrand, PointValues, Term
from pvi_dolfinx.runs import theory
from pvi_dolfinx.runs.march import march
from pvi_dolfinx.runs.solve import Solution, solve
from pvi_dolfinx.runs.solver import Solver
from pvi_dolfinx.runs.studies.study import Study, study
from pvi_dolfinx.stepping.controllers.base import Controller
from pvi_dolfinx.support.layout import Layout
