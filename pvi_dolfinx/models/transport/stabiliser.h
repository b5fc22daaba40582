/* What Python may call of stabiliser.c. */
void raise_to_extents(int elements, const int *start, const double *x, const double *slowness,
                      double *peclet);
void edge_shares(int elements, const int *start, const double *x, const double *slowness,
                 const double *peclet, const double *c, const double *k, int scheme, const double *least,
                 double upwind_share, double *result);
