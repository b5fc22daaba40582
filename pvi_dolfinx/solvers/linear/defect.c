/* How nearly a vector solves the problem, in full precision. */
#include <math.h>
#include <string.h>

#define CSR int n, const int *restrict start, const int *restrict column, const double *restrict a
#define FETCH __builtin_prefetch
#define AHEAD 256 /* entries fetched in advance, which hides the latency of memory */
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define CLIP(x, lower, upper) MIN(upper, MAX(lower, x))

int differ(int n, const double *x, const double *y) { return memcmp(x, y, n * sizeof *x); }

/* Raises result to (max |x - clip(x - w r)|, max |x|), or to infinity unless r is finite. */
void defect(int n, const double *w, const double *lower, const double *upper, const double *x,
            const double *r, double *result) {
  double worst = result[0], size = result[1], poison = 0;
#pragma omp simd reduction(max : worst, size) reduction(+ : poison)
  for (int i = 0; i < n; i++) {
    double below = lower[i] - x[i], above = upper[i] - x[i], step = -r[i] * w[i];
    step = fabs(CLIP(step, below, above));
    worst = MAX(step, worst);
    size = MAX(fabs(x[i]), size);
    poison += 0 * r[i];
  }
  result[0] = poison == 0 ? worst : INFINITY;
  result[1] = size;
}

/* r = A x - b, with the defect of each stretch of rows taken while that is in the cache.
 * Unless y is null, its defect comes from the same pass, and goes to result[2] and result[3]. */
void residual(CSR, const double *b, const double *w, const double *lower, const double *upper,
              const double *x, const double *y, double *restrict r, double *result) {
  double other[128];
  for (int first = 0; first < n; first += 128) {
    int count = MIN(128, n - first);
    for (int i = first; i < first + count; i++) {
      double sum = -b[i], of_y = sum;
      const double *later = a + start[i] + AHEAD;
      FETCH(later), FETCH(later + 8), FETCH(column + start[i] + AHEAD);
      if (i % 8 == 0) FETCH(w + i), FETCH(lower + i), FETCH(upper + i);
      if (y)
        for (int k = start[i]; k < start[i + 1]; k++)
          sum += a[k] * x[column[k]], of_y += a[k] * y[column[k]];
      else
        for (int k = start[i]; k < start[i + 1]; k++) sum += a[k] * x[column[k]];
      r[i] = sum, other[i - first] = of_y;
    }
    defect(count, w + first, lower + first, upper + first, x + first, r + first, result);
    if (y) defect(count, w + first, lower + first, upper + first, y + first, other, result + 2);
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
