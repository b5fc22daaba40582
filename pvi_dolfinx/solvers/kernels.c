/* The inner loops of the step solvers, on the rows that one rank owns.
 *
 * A sliced matrix stores 8 rows at a time, column by column and padded with zeros, so that the 8
 * sums run side by side with no branch: about three times as fast as rows of a few entries each.
 * Its entries are floats, since sweeps wait on memory; vectors and sums are doubles.
 * In a sweep the rows of a slice are not coupled, so updating them at once is still Gauss-Seidel.
 * L and U are the parts before and after the diagonal; ghosts count as after. A weight w[i] is the
 * reciprocal of the diagonal, or 0 for an unknown that is held.
 */
#include <math.h>
#include <string.h>

#define CSR int n, const int *restrict start, const int *restrict column, const double *restrict a
#define SLICED(M) const long *M##_start, const int *M##_column, const float *M##_value
#define ADD(sum, M, x, ahead) add_slice(sum, M##_start + i / 8, M##_column, M##_value, x, ahead)
#define AHEAD 256 /* entries fetched in advance */
#define EACH_LANE _Pragma("omp simd") for (int j = 0; j < 8; j++)

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

static inline double clip(double x, double lower, double upper) {
  x = x < lower ? lower : x;
  return x > upper ? upper : x;
}

static inline double larger(double a, double b) { return a > b ? a : b; }

static inline __attribute__((always_inline)) void
add_slice(double *sum, const long *start, const int *column, const float *value, const double *x,
          long ahead) {
  Four low = ((Four *)sum)[0], high = ((Four *)sum)[1];
  for (long k = start[0]; k < start[1]; k += 8) {
    const int *c = column + k;
    __builtin_prefetch(value + k + ahead), __builtin_prefetch(c + ahead);
    const float *v = value + k;
    low += (Four){v[0], v[1], v[2], v[3]} * (Four){x[c[0]], x[c[1]], x[c[2]], x[c[3]]};
    high += (Four){v[4], v[5], v[6], v[7]} * (Four){x[c[4]], x[c[5]], x[c[6]], x[c[7]]};
  }
  ((Four *)sum)[0] = low, ((Four *)sum)[1] = high;
}

/* ---- Complementarity ---- */

/* r = A x - b */
void residual(CSR, const double *restrict x, const double *restrict b, double *restrict r) {
  for (int i = 0; i < n; i++) {
    double sum = -b[i];
    for (int k = start[i]; k < start[i + 1]; k++) sum += a[k] * x[column[k]];
    r[i] = sum;
  }
}

/* result = (max |x - clip(x - w r)|, max |x|); the first is infinite unless r is finite. */
void defect(int n, const double *w, const double *lower, const double *upper, const double *x,
            const double *r, double *result) {
  double worst = 0, size = 0, poison = 0;
#pragma omp simd reduction(max : worst, size) reduction(+ : poison)
  for (int i = 0; i < n; i++) {
    double below = lower[i] - x[i], above = upper[i] - x[i], step = -r[i] * w[i];
    step = step < below ? below : step;
    step = fabs(step > above ? above : step);
    worst = step > worst ? step : worst;
    size = fabs(x[i]) > size ? fabs(x[i]) : size;
    poison += 0 * r[i];
  }
  result[0] = poison == 0 ? worst : INFINITY;
  result[1] = size;
}

/* ---- Slicing ---- */

/* Mark the entries that are at least `share` of the smaller of their two diagonal entries.
 * Returns the largest share of any other. */
double sift(CSR, const double *diagonal, double share, char *strong) {
  double dropped = 0;
  for (int i = 0; i < n; i++)
    for (int k = start[i]; k < start[i + 1]; k++) {
      double ratio = fabs(a[k]) / -larger(-diagonal[i], -diagonal[column[k]]);
      strong[k] = ratio >= share;
      dropped = strong[k] ? dropped : larger(dropped, ratio);
    }
  return dropped;
}

/* Give coupled rows of one block of rows different colours, greedily. `taken` is work space. */
void paint(CSR, int block, int *restrict colour, int *restrict taken) {
  for (int i = 0; i < n; i++) {
    for (int k = start[i]; k < start[i + 1]; k++)
      if (column[k] < i && column[k] >= i - i % block) taken[colour[column[k]]] = i + 1;
    for (colour[i] = 0; taken[colour[i]] == i + 1;) colour[i]++;
  }
}

/* Whether a column belongs to L (side -1), to U (side 1), or to a whole matrix (side 0). */
static inline int kept(int side, int row, int column) {
  return side == 0 || (side < 0 ? column < row : column > row);
}

/* The length of each row, when rows and columns are moved to their places. */
void measure(CSR, const int *rows, const int *columns, int side, int *lengths) {
  for (int i = 0; i < n; i++)
    for (int k = start[i]; k < start[i + 1]; k++)
      lengths[i] += kept(side, rows[i], columns[column[k]]);
}

void pack(CSR, const int *rows, const int *columns, int side, double scale, const long *slices,
          int *sliced_column, float *sliced_value) {
  for (int i = 0; i < n; i++) {
    long at = slices[rows[i] / 8] + rows[i] % 8;
    for (int k = start[i]; k < start[i + 1]; k++)
      if (kept(side, rows[i], columns[column[k]]))
        sliced_column[at] = columns[column[k]], sliced_value[at] = scale * a[k], at += 8;
  }
}

/* ---- Sweeps; n is a multiple of 8 ---- */

/* y = (L + diagonal + U) x */
void multiply(int n, SLICED(L), SLICED(U), const double *diagonal, const double *x, double *y) {
  for (int i = 0; i < n; i += 8) {
    double sum[8];
    EACH_LANE sum[j] = diagonal[i + j] * x[i + j];
    ADD(sum, L, x, AHEAD), ADD(sum, U, x, AHEAD);
    memcpy(y + i, sum, sizeof sum);
  }
}

/* Projected over-relaxation of the rows from first to n. Returns the largest change. */
double relax(int first, int n, SLICED(L), SLICED(U), const double *w, const double *b,
             const double *lower, const double *upper, double *x, double omega) {
  double worst[8] = {0};
  for (int i = first; i < n; i += 8) {
    double sum[8];
    EACH_LANE sum[j] = -b[i + j];
    ADD(sum, L, x, AHEAD), ADD(sum, U, x, AHEAD);
    EACH_LANE {
      double old = x[i + j];
      x[i + j] = clip(old - omega * (w[i + j] * sum[j] + old), lower[i + j], upper[i + j]);
      worst[j] = larger(worst[j], fabs(x[i + j] - old));
    }
  }
  for (int j = 1; j < 8; j++) worst[0] = larger(worst[0], worst[j]);
  return worst[0];
}

/* Gauss-Seidel forwards from x = 0. */
void presmooth(int n, SLICED(L), const double *w, const double *b, double *x) {
  for (int i = 0; i < n; i += 8) {
    double sum[8] = {0};
    ADD(sum, L, x, AHEAD);
    EACH_LANE x[i + j] = w[i + j] * (b[i + j] - sum[j]);
  }
}

/* Gauss-Seidel backwards. */
void postsmooth(int n, SLICED(L), SLICED(U), const double *w, const double *b, double *x) {
  for (int i = n - 8; i >= 0; i -= 8) {
    double sum[8] = {0};
    ADD(sum, L, x, -AHEAD), ADD(sum, U, x, -AHEAD);
    EACH_LANE x[i + j] = w[i + j] * (b[i + j] - sum[j]);
  }
}

/* y = keep y + sign M x, but 0 for held unknowns. */
void transfer(int n, SLICED(M), const double *w, double keep, double sign, const double *x,
              double *y) {
  for (int i = 0; i < n; i += 8) {
    double sum[8] = {0};
    ADD(sum, M, x, AHEAD);
    EACH_LANE {
      double value = keep * y[i + j] + sign * sum[j];
      y[i + j] = w[i + j] == 0 ? 0 : value;
    }
  }
}

/* ---- Projected conjugate gradients ---- */

/* Hold the unknowns that the residual r presses against a bound. Returns how many changed. */
double hold(int n, const double *reciprocal, const double *lower, const double *upper,
            const double *x, const double *r, double *w) {
  double changes = 0;
#pragma omp simd reduction(+ : changes)
  for (int i = 0; i < n; i++) {
    double free = reciprocal[i];
    double next = ((x[i] <= lower[i]) & (r[i] >= 0)) | ((x[i] >= upper[i]) & (r[i] <= 0)) ? 0 : free;
    changes += next != w[i] ? 1.0 : 0.0;
    w[i] = next;
  }
  return changes;
}

double inner(int n, const double *x, const double *y) {
  double sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(16)
  for (int i = 0; i < n; i++) sum += x[i] * y[i];
  return sum;
}

/* p = z + beta p, but 0 for held unknowns. */
void turn(int n, const double *w, const double *z, double *p, double beta) {
#pragma omp simd
  for (int i = 0; i < n; i++) {
    double next = z[i] + beta * p[i];
    p[i] = w[i] == 0 ? 0 : next;
  }
}

/* Shorten p where x - alpha p would leave the bounds. Returns how often. */
double shorten(int n, const double *lower, const double *upper, const double *x, double *p,
               double alpha) {
  double cuts = 0, reciprocal = (1 + 1e-12) / alpha; /* so that a full step does reach the bound */
#pragma omp simd reduction(+ : cuts)
  for (int i = 0; i < n; i++) {
    double free = x[i] - alpha * p[i], bounded = clip(free, lower[i], upper[i]), old = p[i];
    cuts += bounded != free ? 1.0 : 0.0;
    p[i] = bounded != free ? (x[i] - bounded) * reciprocal : old;
  }
  return cuts;
}

/* x -= alpha p within the bounds, and r -= alpha q. */
void descend(int n, const double *lower, const double *upper, const double *p, const double *q,
             double *x, double *r, double alpha) {
#pragma omp simd
  for (int i = 0; i < n; i++) {
    x[i] = clip(x[i] - alpha * p[i], lower[i], upper[i]);
    r[i] -= alpha * q[i];
  }
}
