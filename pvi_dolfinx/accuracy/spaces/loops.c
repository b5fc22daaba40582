#include <math.h>

#define EACH(i, count) for (int i = 0; i < (count); i++)
enum { CORNERS = DIM + 1 };

void sort_corners(long n, const long *keys, int *table, int *order) {
  for (long t = 0; t < n; t++, table += CORNERS, order += CORNERS) {
    int given[CORNERS];
    EACH(a, CORNERS) given[a] = table[a];
    EACH(a, CORNERS) {
      int place = 0;
      EACH(b, CORNERS) place += keys[given[b]] < keys[given[a]];
      table[place] = given[a], order[place] = a;
    }
  }
}

/* Entry (i, j) of the matrix of cofactors. */
static inline double cofactor(const double *m, int i, int j) {
  if (DIM == 1) return 1;
  if (DIM == 2) return (i == j ? 1 : -1) * m[DIM * (1 - i) + 1 - j];
  int k = (i + 1) % 3, l = (i + 2) % 3, p = (j + 1) % 3, q = (j + 2) % 3;
  return m[DIM * k + p] * m[DIM * l + q] - m[DIM * k + q] * m[DIM * l + p];
}

void shapes(long n, const double *corners, double *edges, double *inverses, double *determinants,
            double *diameters) {
  for (long t = 0; t < n; t++, corners += CORNERS * DIM, edges += DIM * DIM, inverses += DIM * DIM) {
    double determinant = 0, longest = 0;
    EACH(i, DIM) EACH(j, DIM) edges[DIM * i + j] = corners[DIM * (i + 1) + j] - corners[j];
    EACH(j, DIM) determinant += edges[j] * cofactor(edges, 0, j);
    EACH(i, DIM) EACH(j, DIM) inverses[DIM * i + j] = cofactor(edges, i, j) / determinant;
    EACH(a, CORNERS) EACH(b, a) {
      double square = 0;
      EACH(j, DIM) square += pow(corners[DIM * a + j] - corners[DIM * b + j], 2);
      longest = square > longest ? square : longest;
    }
    determinants[t] = determinant, diameters[t] = sqrt(longest);
  }
}

void combine(long n, const long *chosen, const long *rows, const double *shares,
             const double *corners, double *x) {
  for (long t = 0; t < n; t++)
    EACH(j, DIM) {
      double sum = 0;
      EACH(a, CORNERS) sum += shares[CORNERS * rows[t] + a] * corners[(CORNERS * chosen[t] + a) * DIM + j];
      *x++ = sum;
    }
}

void opposite_corners(long n, const int *table, const double *x, const double *normals, int *corners) {
  for (long t = 0; t < n; t++, table += CORNERS)
    EACH(facet, CORNERS) {
      double least = INFINITY;
      EACH(a, CORNERS) {
        double height = 0;
        EACH(j, DIM) height += normals[j] * x[(long)DIM * table[a] + j];
        if (height < least) least = height, *corners = a;
      }
      normals += DIM, corners++;
    }
}

static inline void multiply(int entries, const double *tensor, const double *vector, double *product) {
  EACH(i, DIM) {
    double sum = 0;
    if (entries == 1)
      sum = tensor[0] * vector[i];
    else
      EACH(j, DIM) sum += tensor[DIM * i + j] * vector[j];
    product[i] = sum;
  }
}

/* Item k of `count`, or the only one. */
#define AT(items, count, size) (items + (count > 1) * k * (size))

void products(long n, int q, int tensors, int entries, const double *C, int vectors, const double *v,
              double *products) {
  for (long t = 0; t < n; t++, C += tensors * entries, v += vectors * DIM, products += q * DIM)
    EACH(k, q) multiply(entries, AT(C, tensors, entries), AT(v, vectors, DIM), products + k * DIM);
}

void energies(long n, int q, int tensors, int entries, const double *C, int vectors, const double *v,
              int others, const double *w, const double *weights, double *sums) {
  for (long t = 0; t < n; t++, C += tensors * entries, v += vectors * DIM, w += others * DIM) {
    double sum = 0;
    EACH(k, q) {
      double vector[DIM], product[DIM], square = 0;
      EACH(i, DIM) vector[i] = AT(v, vectors, DIM)[i] - (others ? AT(w, others, DIM)[i] : 0);
      multiply(entries, AT(C, tensors, entries), vector, product);
      EACH(i, DIM) square += product[i] * vector[i];
      sum += *weights++ * square;
    }
    sums[t] = sum;
  }
}

void raviart_thomas(long n, int q, const double *shares, const double *edges,
                    const double *outflows, double *values) {
  for (long t = 0; t < n; t++, edges += DIM * DIM, outflows += CORNERS) {
    double divergence = 0;
    EACH(a, CORNERS) divergence += outflows[a];
    EACH(k, q) {
      double value[DIM] = {0};
      EACH(i, DIM) {
        double along = (divergence * shares[CORNERS * k + i + 1] - outflows[i + 1]) / DIM;
        EACH(j, DIM) value[j] += along * edges[DIM * i + j];
      }
      EACH(j, DIM) *values++ = value[j];
    }
  }
}

double descend(long n, long owned, double step, const double *direction, const double *image,
               const double *scales, double *x, double *residual) {
  double size = 0;
#pragma omp simd reduction(+ : size)
  for (long i = 0; i < n; i++) {
    x[i] += step * direction[i];
    residual[i] -= step * image[i];
    size += i < owned ? scales[i] * residual[i] * residual[i] : 0;
  }
  return size;
}

void turn(long n, double kept, const double *scales, const double *residual, double *direction) {
#pragma omp simd
  for (long i = 0; i < n; i++) direction[i] = scales[i] * residual[i] + kept * direction[i];
}

void differences(long n, const int *ends, const double *x, double *flows) {
  for (long k = 0; k < n; k++, ends += 2)
    flows[k] = (ends[0] < 0 ? 0 : x[ends[0]]) - (ends[1] < 0 ? 0 : x[ends[1]]);
}

void outflows(long n, const int *ends, const double *flows, double *y) {
  for (long k = 0; k < n; k++, ends += 2) {
    if (ends[0] >= 0) y[ends[0]] += flows[k];
    if (ends[1] >= 0) y[ends[1]] -= flows[k];
  }
}
