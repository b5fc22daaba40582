/* What Python may call of kernels.c. */
int group_points(int points, int m, const int *test_start, const int *test_column, int n,
                 const int *trial_start, const int *trial_column, int *slot, int *first_point,
                 int *start, int *unknowns);
void element_matrices(int elements, const int *first_point, const int *start, const int *unknowns,
                      int m, const int *test_start, const int *test_column, const double *test,
                      int n, const int *trial_start, const int *trial_column, const double *trial,
                      const double *weight, int isotropic, int *slot, double *work, double *result);
void add_elements(int elements, const int *start, const int *unknowns, const double *matrices,
                  const int *row_start, const int *column, int *slot, double *result);
void product_pattern(int rows, const int *left_start, const int *left_column,
                     const int *right_start, const int *right_column, int *seen, int *start,
                     int *column);
void add_matrix(int rows, const int *from_start, const int *from_column, const double *from,
                double factor, const int *place, const int *start, const int *column, int *slot,
                double *result);
void add_transposed(int rows, const int *start, const int *column, const double *value,
                    const double *x, double *y);
