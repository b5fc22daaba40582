/* What Python may call of defect.c. */
void defect(int n, const double *w, const double *lower, const double *upper, const double *x,
            const double *r, double *result);
void residual(int n, const int *start, const int *column, const double *a, const double *b,
              const double *w, const double *lower, const double *upper, const double *x,
              const double *y, double *r, double *result);
double spread(int n, const int *start, const int *column, const double *a, const double *w);
int differ(int n, const double *x, const double *y);
