/* What Python may call of graphs.c. */
void raise_to_neighbours(int n, const int *start, const int *column, const double *x, double *y);
int raise_on_pieces(int n, const int *start, const int *column, const _Bool *passable, int *root,
                    double *x);
