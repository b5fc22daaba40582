#include <math.h>
#define CSR int n, const int *restrict start, const int *restrict column, const double *restrict a
static inline double clip(double x, double lower, double upper) {
  x = x < lower ? lower : x;
  return x > upper ? upper : x;
}
static inline double larger(double a, double b) { return a > b ? a : b; }
void residual(CSR, const double *restrict x, const double *restrict b, double *restrict r) {
  for (int i = 0; i < n; i++) {
    double sum = -b[i];
    for (int k = start[i]; k < start[i + 1]; k++) sum += a[k] * x[column[k]];
    r[i] = sum;
  }
}
void defect(int n, const double *reciprocal, const double *lower, const double *upper,
            const double *x, const double *r, double *result) {
  double worst = 0, size = 0, poison = 0;
  for (int i = 0; i < n; i++) {
    worst = larger(worst, fabs(clip(-r[i] * reciprocal[i], lower[i] - x[i], upper[i] - x[i])));
    size = larger(size, fabs(x[i]));
    poison += 0 * r[i];
  }
  result[0] = poison == 0 ? worst : INFINITY;
  result[1] = size;
}
