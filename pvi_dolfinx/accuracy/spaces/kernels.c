/* It is compiled after the sizes Q, D and N, the basis B[Q][D][N] and the weights W[Q] of one
   space. All inner loops then unroll, and the zeros of B drop out. */

#define EACH(i, count) _Pragma("GCC unroll 32") for (int i = 0; i < count; i++)
#define INLINE static inline __attribute__((always_inline))

/* vector = B_q own */
INLINE void expand(int q, const double *own, double *vector) {
  EACH(i, D) {
    vector[i] = 0;
    EACH(k, N) if (B[q][i][k] != 0) vector[i] += B[q][i][k] * own[k];
  }
}

/* sums += B_q^T vector */
INLINE void contract(int q, const double *vector, double *sums) {
  EACH(i, D) EACH(k, N) if (B[q][i][k] != 0) sums[k] += B[q][i][k] * vector[i];
}

void evaluate(long n, const int *unknowns, const double *maps, const double *x, double *fields) {
  for (long t = 0; t < n; t++, unknowns += N, maps += D * D, fields += Q * D) {
    double own[N];
    EACH(k, N) own[k] = x[unknowns[k]];
    EACH(q, Q) {
      double reference[D], field[D] = {0};
      expand(q, own, reference);
      EACH(i, D) EACH(j, D) field[i] += maps[D * j + i] * reference[j];
      EACH(i, D) fields[D * q + i] = field[i];
    }
  }
}

void test(long n, const int *unknowns, const double *maps, const double *weights,
          const double *fields, double *y) {
  for (long t = 0; t < n; t++, unknowns += N, maps += D * D, weights += Q, fields += Q * D) {
    double sums[N] = {0};
    EACH(q, Q) {
      double reference[D] = {0};
      EACH(i, D) EACH(j, D) reference[j] += weights[q] * maps[D * j + i] * fields[D * q + i];
      contract(q, reference, sums);
    }
    EACH(k, N) y[unknowns[k]] += sums[k];
  }
}

void prepare(long n, const int *unknowns, const double *maps, int entries, const double *tensors,
             double *metrics, double *y) {
  double squares[D * D][N] = {{0}};
  for (int q = 0; q < Q; q++)
    for (int k = 0; k < N; k++)
      EACH(i, D) EACH(j, D) squares[D * i + j][k] += W[q] * B[q][i][k] * B[q][j][k];
  for (long t = 0; t < n; t++, unknowns += N, maps += D * D, tensors += entries) {
    double product[D * D] = {0}, metric[D * D] = {0};
    if (entries == 1)
      EACH(i, D) EACH(j, D) product[D * i + j] = tensors[0] * maps[D * j + i];
    else
      EACH(i, D) EACH(j, D) EACH(k, D) product[D * i + j] += tensors[D * i + k] * maps[D * j + k];
    EACH(i, D) EACH(j, D) EACH(k, D) metric[D * i + j] += maps[D * i + k] * product[D * k + j];
    EACH(i, D * D) metrics[D * D * t + i] = metric[i];
    double sums[N] = {0};
    EACH(i, D * D) EACH(k, N) sums[k] += squares[i][k] * metric[i];
    EACH(k, N) y[unknowns[k]] += sums[k];
  }
}

/* Simplices go through in fours, one to each lane of a vector. */
enum { LANES = 4 };
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));

INLINE void apply_to_few(int count, const int *unknowns, const double *metrics, const double *x,
                         double *y) {
  Lanes own[N] = {0}, sums[N] = {0}, metric[D][D] = {0};
  EACH(t, count) {
    EACH(k, N) own[k][t] = x[unknowns[N * t + k]];
    EACH(i, D) EACH(j, i + 1) metric[i][j][t] = metrics[D * (D * t + i) + j];
  }
  EACH(q, Q) {
    Lanes field[D] = {0}, flux[D] = {0};
    EACH(i, D) EACH(k, N) if (B[q][i][k] != 0) field[i] += B[q][i][k] * own[k];
    EACH(i, D) EACH(j, D) flux[i] += (j < i ? metric[i][j] : metric[j][i]) * field[j];
    EACH(i, D) EACH(k, N) if (B[q][i][k] != 0) sums[k] += W[q] * B[q][i][k] * flux[i];
  }
  EACH(t, count) EACH(k, N) y[unknowns[N * t + k]] += sums[k][t];
}

void apply(long n, const int *unknowns, const double *metrics, const double *x, double *y) {
  long t = 0;
  for (; t + LANES <= n; t += LANES) apply_to_few(LANES, unknowns + N * t, metrics + D * D * t, x, y);
  for (; t < n; t++) apply_to_few(1, unknowns + N * t, metrics + D * D * t, x, y);
}
