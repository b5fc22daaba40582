/* Assembly. Matrices are in compressed rows: `start` and `column`, with or without values.
 *
 * `slot` is work space with an entry for each unknown. It holds -1 on entry and on exit, and in
 * between tells where the unknowns of one element or row stand, so that nothing is searched for.
 */
#include <string.h>

#define EACH(k, start, first, count) for (int k = start[first]; k < start[(first) + (count)]; k++)

static void mark(int *slot, const int *unknowns, int count) {
  for (int j = 0; j < count; j++) slot[unknowns[j]] = j;
}

static void unmark(int *slot, const int *unknowns, int count) {
  for (int j = 0; j < count; j++) slot[unknowns[j]] = -1;
}

/* Each point has m test rows and n trial rows. An element is a run of points that need no unknown
 * beyond those of the first. Lists each element's first point and unknowns; returns their number. */
int group_points(int points, int m, const int *test_start, const int *test_column, int n,
                 const int *trial_start, const int *trial_column, int *slot, int *first_point,
                 int *start, int *unknowns) {
  int elements = 0, begin = 0, end = 0;
  for (int p = 0; p < points; p++) {
    int fresh = p == 0;
    if (test_column != trial_column) EACH(k, test_start, p * m, m) fresh |= slot[test_column[k]] < 0;
    EACH(k, trial_start, p * n, n) fresh |= slot[trial_column[k]] < 0;
    if (!fresh) continue;
    unmark(slot, unknowns + begin, end - begin);
    first_point[elements] = p;
    start[elements++] = begin = end;
    EACH(k, trial_start, p * n, n)
      if (slot[trial_column[k]] < 0) slot[unknowns[end++] = trial_column[k]] = 0;
    EACH(k, test_start, p * m, m)
      if (slot[test_column[k]] < 0) slot[unknowns[end++] = test_column[k]] = 0;
  }
  unmark(slot, unknowns + begin, end - begin);
  first_point[elements] = points;
  start[elements] = end;
  return elements;
}

#define SMALL 8 /* unknowns, up to which an element's matrix may stay in the registers */
#define EACH_UNKNOWN(j) _Pragma("GCC unroll 8") for (int j = 0; j < size; j++)

/* Whether each of `count` rows has just the element's unknowns, in their order. */
static inline int are_dense(int size, const int *unknowns, int count, const int *start,
                            const int *column) {
  if (start[count] - start[0] != count * size) return 0;
  int differences = 0;
  for (int r = 0; r < count; r++)
    EACH_UNKNOWN(j) differences |= (column[start[0] + r * size + j] ^ unknowns[j]) |
                                   (start[r + 1] - start[r] - size);
  return !differences;
}

/* The matrix of one small element, from dense rows. */
static inline __attribute__((always_inline)) void
dense_matrix(int size, int points, int m, const double *test, int n, const double *trial,
             const double *weight, int isotropic, double *restrict result) {
  double sum[SMALL][SMALL];
  EACH_UNKNOWN(i) EACH_UNKNOWN(j) sum[i][j] = 0;
  for (int p = 0; p < points; p++, trial += n * size)
    for (int r = 0; r < m; r++, test += size) {
      double flux[SMALL] = {0};
      if (isotropic) {
        EACH_UNKNOWN(j) flux[j] = weight[p] * trial[r * size + j];
      } else {
        for (int s = 0; s < n; s++)
          EACH_UNKNOWN(j) flux[j] += weight[(p * m + r) * n + s] * trial[s * size + j];
      }
      EACH_UNKNOWN(i) EACH_UNKNOWN(j) sum[i][j] += test[i] * flux[j];
    }
  EACH_UNKNOWN(i) EACH_UNKNOWN(j) result[i * size + j] = sum[i][j];
}

/* For each element, add test' weight trial over its points to a dense matrix of zeros in `result`.
 * A point's weight is an m by n matrix, or if `isotropic` a multiple of the identity.
 * `work` has room for a row of the largest element. */
void element_matrices(int elements, const int *first_point, const int *start, const int *unknowns,
                      int m, const int *test_start, const int *test_column, const double *test,
                      int n, const int *trial_start, const int *trial_column, const double *trial,
                      const double *weight, int isotropic, int *slot, double *restrict work,
                      double *restrict result) {
  for (int e = 0, size; e < elements; e++, result += size * size) {
    const int *own = unknowns + start[e];
    int first = first_point[e], points = first_point[e + 1] - first;
    size = start[e + 1] - start[e];
    /* With the size known to the compiler, the inner loops unroll. */
#define IF_DENSE(size)                                                                   \
  case size:                                                                             \
    if (!are_dense(size, own, points * m, test_start + first * m, test_column) ||        \
        !are_dense(size, own, points * n, trial_start + first * n, trial_column))        \
      break;                                                                             \
    dense_matrix(size, points, m, test + test_start[first * m], n,                       \
                 trial + trial_start[first * n], weight + first * (isotropic ? 1L : m * n), \
                 isotropic, result);                                                     \
    continue;
    switch (size) {
      IF_DENSE(1) IF_DENSE(3) IF_DENSE(4) IF_DENSE(5) IF_DENSE(6) IF_DENSE(7) IF_DENSE(8)
    }
    mark(slot, own, size);
    for (int p = first; p < first + points; p++)
      for (int r = 0; r < m; r++) {
        memset(work, 0, size * sizeof *work);
        for (int s = isotropic ? r : 0; s < (isotropic ? r + 1 : n); s++) {
          double w = isotropic ? weight[p] : weight[((long)p * m + r) * n + s];
          EACH(k, trial_start, p * n + s, 1) work[slot[trial_column[k]]] += w * trial[k];
        }
        EACH(k, test_start, p * m + r, 1) {
          double *row = result + slot[test_column[k]] * size;
          for (int j = 0; j < size; j++) row[j] += test[k] * work[j];
        }
      }
    unmark(slot, own, size);
  }
}

/* Add the dense matrices of the elements to a sparse one, whose pattern has room for them. */
void add_elements(int elements, const int *start, const int *unknowns, const double *matrices,
                  const int *row_start, const int *column, int *slot, double *restrict result) {
  for (int e = 0; e < elements; e++) {
    int size = start[e + 1] - start[e];
    mark(slot, unknowns + start[e], size);
    for (int i = 0; i < size; i++, matrices += size)
      EACH(k, row_start, unknowns[start[e] + i], 1)
        if (slot[column[k]] >= 0) result[k] += matrices[slot[column[k]]];
    unmark(slot, unknowns + start[e], size);
  }
}

/* The pattern of a product, with sorted columns; negative columns on the right are left out.
 * If `column` is null it fills in `start` alone. `seen` holds -1 for each column on entry. */
void product_pattern(int rows, const int *left_start, const int *left_column,
                     const int *right_start, const int *right_column, int *restrict seen,
                     int *restrict start, int *restrict column) {
  int end = start[0] = 0;
  for (int i = 0; i < rows; start[++i] = end)
    EACH(l, left_start, i, 1)
      EACH(k, right_start, left_column[l], 1) {
        int j = right_column[k];
        if (j < 0 || seen[j] == i) continue;
        seen[j] = i;
        int at = end++;
        if (!column) continue;
        for (; at > start[i] && column[at - 1] > j; at--) column[at] = column[at - 1];
        column[at] = j;
      }
}

/* Add a multiple of one matrix to another that has room for it. Row and column i go to place[i],
 * or nowhere if that is negative. `slot` may hold anything, and is left in disorder. */
void add_matrix(int rows, const int *from_start, const int *from_column, const double *from,
                double factor, const int *place, const int *start, const int *column,
                int *restrict slot, double *restrict result) {
  for (int i = 0; i < rows; i++) {
    if (place[i] < 0 || from_start[i] == from_start[i + 1]) continue;
    EACH(k, start, place[i], 1) slot[column[k]] = k;
    EACH(k, from_start, i, 1)
      if (place[from_column[k]] >= 0) result[slot[place[from_column[k]]]] += factor * from[k];
  }
}

/* y += the transpose of a matrix, times x. */
void add_transposed(int rows, const int *start, const int *column, const double *value,
                    const double *x, double *restrict y) {
  for (int i = 0; i < rows; i++) EACH(k, start, i, 1) y[column[k]] += value[k] * x[i];
}
