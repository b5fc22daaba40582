/* Loops over n simplices. Each has N unknowns, a map P and a metric M of order D, and Q points.
   `maps` holds the transpose of P. */

/* fields = P B x at each point. */
void evaluate(long n, const int *unknowns, const double *maps, const double *x, double *fields);

/* y += sum over the points of weight (P B)^T field. */
void test(long n, const int *unknowns, const double *maps, const double *weights,
          const double *fields, double *y);

/* M = P^T C P for a tensor C of `entries` numbers, 1 or D^2; and y += the diagonal of `apply`. */
void prepare(long n, const int *unknowns, const double *maps, int entries, const double *tensors,
             double *metrics, double *y);

/* y += sum over the points of W B^T M B x. */
void apply(long n, const int *unknowns, const double *metrics, const double *x, double *y);
