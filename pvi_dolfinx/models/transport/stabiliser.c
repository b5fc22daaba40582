/* The loops of `Stabiliser`, whose docstring has the formulas. The compiler is given DIM.
 * Element e has the points x from start[e] to start[e + 1], and the slowness Λ⁻¹b. */
#include <math.h>

#define AXES(i) for (int i = 0; i < DIM; i++)

enum { AUTO, UPWIND, FITTED };

static inline double larger(double a, double b) { return a > b ? a : b; }

static inline double smaller(double a, double b) { return a < b ? a : b; }

/* coth s − 1/s. Below 1e-3 that loses more digits than s/3 is off by. */
static double langevin(double s) { return s < 1e-3 ? s / 3 : 1 / tanh(s) - 1 / s; }

/* Raise each Péclet number to half the extent of Λ⁻¹b·x over the element's points. */
void raise_to_extents(int elements, const int *start, const double *x, const double *slowness,
                      double *restrict peclet) {
  for (long e = 0; e < elements; e++) {
    const double *first = x + (long)start[e] * DIM;
    double low = 0, high = 0;
    for (long p = start[e] + 1; p < start[e + 1]; p++) {
      double height = 0;
      AXES(a) height += slowness[e * DIM + a] * (x[p * DIM + a] - first[a]);
      low = smaller(low, height);
      high = larger(high, height);
    }
    peclet[e] = larger(peclet[e], (high - low) / 2);
  }
}

/* |Λ⁻¹b| |x − y| / 2 */
static double edge_peclet(const double *slowness, const double *x, const double *y) {
  double steepness = 0, span = 0;
  AXES(a) steepness += slowness[a] * slowness[a];
  AXES(a) span += (x[a] - y[a]) * (x[a] - y[a]);
  return sqrt(steepness) * sqrt(span) / 2;
}

/* The share of each d_ij that goes with the unknown i, so that d_ij = result_ij + result_ji. It is
 * found from the centred element matrices c and those of the true diffusion, k, which the upwind
 * scheme does not read. */
void edge_shares(int elements, const int *start, const double *x, const double *slowness,
                 const double *peclet, const double *c, const double *k, int scheme, const double *least,
                 double upwind_share, double *restrict result) {
  for (long e = 0, first = 0; e < elements; e++) {
    long size = start[e + 1] - start[e];
    const double *own = x + (long)start[e] * DIM;
    double auto_share = 1 - 1 / larger(peclet[e], 1), greatest = 0;
    for (int i = 0; i < size; i++)
      for (int j = 0; j < size; j++)
        if (j != i) greatest = larger(greatest, fabs(c[first + i * size + j]));
    for (int i = 0; i < size; i++) {
      result[first + i * size + i] = 0;
      for (int j = 0; j < i; j++) {
        long ij = first + i * size + j, ji = first + j * size + i;
        double m = larger(larger(c[ij], c[ji]), 0);
        double d = scheme == AUTO ? auto_share * m : m;
        if (scheme == FITTED) {
          double s = edge_peclet(slowness + e * DIM, own + i * DIM, own + j * DIM);
          d = (c[ij] + c[ji] + langevin(s) * fabs(c[ij] - c[ji])) / 2;
        }
        if (scheme != UPWIND) {
          double lacking = m - d + smaller(k[ij], 0);
          d += smaller(larger(lacking, 0), larger(peclet[e] - 1, 0) * m);
        }
        d += least[e] * auto_share * greatest;
        double moduli = fabs(c[ij]) + fabs(c[ji]);
        double bias = moduli > 0 ? (upwind_share - 0.5) * (c[ij] - c[ji]) / moduli : 0;
        result[ij] = (0.5 + bias) * d;
        result[ji] = (0.5 - bias) * d;
      }
    }
    first += size * size;
  }
}
