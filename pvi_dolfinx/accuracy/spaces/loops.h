/* Loops over n simplices of dimension DIM, or over n entries of vectors. */

/* Put each row of `table` in the order of its keys; `order` is where each entry came from. */
void sort_corners(long n, const long *keys, int *table, int *order);

/* The edges, inverses, determinants and diameters of `Simplices`, from the corners. */
void shapes(long n, const double *corners, double *edges, double *inverses, double *determinants,
            double *diameters);

/* x = the corners of each chosen simplex, weighted by its row of `shares`. */
void combine(long n, const long *chosen, const long *rows, const double *shares,
             const double *corners, double *x);

/* For each facet of a simplex, by its outward normal, the corner that lies opposite to it. */
void opposite_corners(long n, const int *table, const double *x, const double *normals, int *corners);

/* A simplex has 1 or q of the `tensors` C, each of 1 or DIM^2 entries, and 1 or q of the `vectors` v.
   products = C v at q points. */
void products(long n, int q, int tensors, int entries, const double *C, int vectors, const double *v,
              double *products);

/* sums = the sum over q points of weight C (v - w).(v - w). There are 0, 1 or q `others` w. */
void energies(long n, int q, int tensors, int entries, const double *C, int vectors, const double *v,
              int others, const double *w, const double *weights, double *sums);

/* values = the sum over j of outflow_j (x - x_j)/DIM, at q points with these `shares`. */
void raviart_thomas(long n, int q, const double *shares, const double *edges,
                    const double *outflows, double *values);

/* x += step direction and residual -= step image. Returns the sum of scales residual^2 over the
   first `owned` entries. */
double descend(long n, long owned, double step, const double *direction, const double *image,
               const double *scales, double *x, double *residual);

/* direction = scales residual + kept direction. */
void turn(long n, double kept, const double *scales, const double *residual, double *direction);

/* Each of n links has a tail and a head, which are nodes or -1: flows = x[tail] - x[head]. */
void differences(long n, const int *ends, const double *x, double *flows);

/* y[tail] += flow and y[head] -= flow. */
void outflows(long n, const int *ends, const double *flows, double *y);
