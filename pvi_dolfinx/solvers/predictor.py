from pvi_dolfinx.solvers.complementarity import Work
class Predictor:
    def improve(self,*a): return Work()
