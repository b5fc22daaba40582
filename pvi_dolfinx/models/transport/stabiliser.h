/* What Python may call of advection.c. */
void raise_to_extents(int elements, const int *start, const double *x, const double *slowness,
                      double *peclet);
void added_diffusion(int elements, const int *start, const double *x, const double *slowness,
                     const double *peclet, const double *c, const double *k, int scheme,
                     double *result);
