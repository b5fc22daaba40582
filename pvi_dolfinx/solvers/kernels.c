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
#define FETCH __builtin_prefetch
#define AHEAD 256 /* entries fetched in advance */
#define EACH_LANE _Pragma("omp simd") for (int j = 0; j < 8; j++)

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));

#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define CLIP(x, lower, upper) MIN(upper, MAX(lower, x))
#define TINY 1e-15f /* added and taken off, it flushes what would decay into slow subnormals */

static inline __attribute__((always_inline)) void
add_slice(double *sum, const long *start, const int *column, const float *value, const double *x,
          long ahead) {
  Four low = ((Four *)sum)[0], high = ((Four *)sum)[1];
  for (long k = start[0]; k < start[1]; k += 8) {
    const int *c = column + k;
    FETCH(value + k + ahead), FETCH(c + ahead);
    const float *v = value + k;
    low += (Four){v[0], v[1], v[2], v[3]} * (Four){x[c[0]], x[c[1]], x[c[2]], x[c[3]]};
    high += (Four){v[4], v[5], v[6], v[7]} * (Four){x[c[4]], x[c[5]], x[c[6]], x[c[7]]};
  }
  ((Four *)sum)[0] = low, ((Four *)sum)[1] = high;
}

/* ---- Complementarity ---- */

int differ(int n, const double *x, const double *y) { return memcmp(x, y, n * sizeof *x); }

/* Raises result to (max |x - clip(x - w r)|, max |x|), or to infinity unless r is finite. */
void defect(int n, const double *w, const double *lower, const double *upper, const double *x,
            const double *r, double *result) {
  double worst = result[0], size = result[1], poison = 0;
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

/* r = A x - b, with the defect of each stretch of rows taken while that is in the cache. */
void residual(CSR, const double *b, const double *w, const double *lower, const double *upper,
              const double *x, double *restrict r, double *result) {
  for (int first = 0; first < n; first += 128) {
    int end = MIN(first + 128, n);
    for (int i = first; i < end; i++) {
      double sum = -b[i];
      FETCH(a + start[i] + AHEAD), FETCH(a + start[i] + AHEAD + 8), FETCH(column + start[i] + AHEAD);
      if (i % 8 == 0) FETCH(w + i), FETCH(lower + i), FETCH(upper + i);
      for (int k = start[i]; k < start[i + 1]; k++) sum += a[k] * x[column[k]];
      r[i] = sum;
    }
    defect(end - first, w + first, lower + first, upper + first, x + first, r + first, result);
  }
}

/* The largest ratio of the sum of a row's moduli to its diagonal entry, whose reciprocal is w. */
double spread(CSR, const double *w) {
  double worst = 0;
  for (int i = 0; i < n; i++) {
    double sum = 0;
    for (int k = start[i]; k < start[i + 1]; k++) sum += fabs(a[k]);
    worst = MAX(worst, sum * w[i]);
  }
  return worst;
}

/* ---- Slicing ---- */

/* Mark the entries that are at least `share` of the smaller of their two diagonal entries.
 * Returns the largest share of any other. */
double sift(CSR, const double *diagonal, double share, char *strong) {
  double dropped = 0;
  for (int i = 0; i < n; i++)
    for (int k = start[i]; k < start[i + 1]; k++) {
      double ratio = fabs(a[k]) / MIN(diagonal[i], diagonal[column[k]]);
      strong[k] = ratio >= share;
      dropped = strong[k] ? dropped : MAX(dropped, ratio);
    }
  return dropped;
}

/* Layers of at least `size` rows, each coupled only to the one before and the one after: a search
 * by breadth from the `seeds` rows at the head of the queue. `layer` holds -1 on entry. */
void peel(CSR, int seeds, int size, int *restrict queue, int *restrict layer) {
  int tail = seeds, unseen = n - 1, current = -1, end = 0;
  for (int k = 0; k < seeds; k++) layer[queue[k]] = 0;
  for (int head = 0; head < n; head++) {
    if (head == tail) { /* on to a separate piece */
      while (layer[unseen] >= 0) unseen--;
      queue[tail++] = unseen;
    }
    if (head == end) current++, end = head + MAX(2 * (tail - head), size);
    int i = queue[head];
    layer[i] = current;
    for (int k = start[i]; k < start[i + 1]; k++)
      if (column[k] < n && layer[column[k]] < 0) layer[queue[tail++] = column[k]] = 0;
  }
}

/* Give coupled rows of one run different colours, greedily, in the order of `turns`.
 * `colour` and the work space `taken` hold -1 on entry. */
void paint(CSR, const int *run, const int *turns, int *restrict colour, int *restrict taken) {
  for (int turn = 0; turn < n; turn++) {
    int i = turns[turn];
    for (int k = start[i]; k < start[i + 1]; k++) {
      int j = column[k];
      if (j < n && colour[j] >= 0 && run[j] == run[i]) taken[colour[j]] = i;
    }
    for (colour[i] = 0; taken[colour[i]] == i;) colour[i]++;
  }
}

/* Whether an entry belongs to a part, whose bits stand for L, U and the diagonal. */
static inline int within(int part, int row, int column) {
  return (part & ((column < row) + 2 * (column > row) + 4 * (column == row))) != 0;
}

/* The length of each row, when rows and columns are moved to their places. */
void measure(CSR, const int *rows, const int *columns, int part, int *restrict lengths) {
  for (int i = 0; i < n; i++)
    for (int k = start[i]; k < start[i + 1]; k++)
      lengths[i] += within(part, rows[i], columns[column[k]]);
}

void pack(CSR, const int *rows, const int *columns, int part, const double *factors,
          const long *slices, int *sliced_column, float *sliced_value) {
  for (int i = 0; i < n; i++) {
    long at = slices[rows[i] / 8] + rows[i] % 8;
    for (int k = start[i]; k < start[i + 1]; k++)
      if (within(part, rows[i], columns[column[k]]))
        sliced_column[at] = columns[column[k]], sliced_value[at] = factors[i] * a[k], at += 8;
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

/* ---- The correction d to an iterate u, as a multiple of `unit` ---- */

#define ITERATE int n, const int *places, double unit, const double *lower, const double *upper, double *u

/* Its right side and bounds, from the residual r of u and the weights w. */
void shift(ITERATE, const double *r, const double *w, float *b, float *below, float *above) {
  double per_unit = 1 / unit;
  for (int i = 0; i < n; i++) {
    int later = places[MIN(i + 96, n - 1)];
    FETCH(b + later), FETCH(below + later), FETCH(above + later);
    b[places[i]] = -r[i] * w[i] * per_unit;
    below[places[i]] = (lower[i] - u[i]) * per_unit;
    above[places[i]] = (upper[i] - u[i]) * per_unit;
  }
}

/* Projected over-relaxation of the rows from first to n. Raises measures[0] to the largest change,
 * and measures[1] to the largest |d|. */
void relax(int first, int n, SLICED(M), const float *b, const float *below, const float *above,
           float *d, double omega, double *measures) {
  float change[8] = {0}, size[8] = {0}, factor = omega;
  for (size_t i = first; i < (size_t)n; i += 8) {
    Eight sum = {0};
    FETCH(b + i + 128), FETCH(below + i + 128), FETCH(above + i + 128);
    for (long k = M_start[i / 8]; k < M_start[i / 8 + 1]; k += 8) {
      const int *c = M_column + k;
      FETCH(M_value + k + 2 * AHEAD), FETCH(c + 2 * AHEAD);
      sum += *(const Eight *)(M_value + k) *
             (Eight){d[c[0]], d[c[1]], d[c[2]], d[c[3]], d[c[4]], d[c[5]], d[c[6]], d[c[7]]};
    }
    EACH_LANE {
      float old = d[i + j], next = old - factor * (sum[j] + old - b[i + j]);
      next = CLIP((next + TINY) - TINY, below[i + j], above[i + j]);
      change[j] = MAX(change[j], fabsf(next - old));
      size[j] = MAX(size[j], fabsf(next));
      d[i + j] = next;
    }
  }
  for (int j = 0; j < 8; j++)
    measures[0] = MAX(measures[0], change[j]), measures[1] = MAX(measures[1], size[j]);
}

/* u += d. Where d is on its bound, u comes to lie exactly on its own. */
void correct(ITERATE, const float *d) {
  double per_unit = 1 / unit;
  for (int i = 0; i < n; i++) {
    float step = d[places[i]];
    FETCH(d + places[MIN(i + 96, n - 1)]);
    double next = CLIP(u[i] + unit * step, lower[i], upper[i]);
    next = step <= (float)((lower[i] - u[i]) * per_unit) ? lower[i] : next;
    u[i] = step >= (float)((upper[i] - u[i]) * per_unit) ? upper[i] : next;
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
    double free = x[i] - alpha * p[i], bounded = CLIP(free, lower[i], upper[i]), old = p[i];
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
    x[i] = CLIP(x[i] - alpha * p[i], lower[i], upper[i]);
    r[i] -= alpha * q[i];
  }
}
