/* Walks along the couplings of a matrix in compressed rows. */

/* y_i = the greatest x_j over the columns j of row i, which include i. */
void raise_to_neighbours(int n, const int *start, const int *column, const double *x, double *y) {
  for (int i = 0; i < n; i++) {
    double greatest = x[i];
    for (int k = start[i]; k < start[i + 1]; k++)
      greatest = x[column[k]] > greatest ? x[column[k]] : greatest;
    y[i] = greatest;
  }
}

/* The root of i in a forest of disjoint sets, with path halving. */
static int find_root(int *root, int i) {
  while (root[i] != i) {
    root[i] = root[root[i]];
    i = root[i];
  }
  return i;
}

/* Give each connected piece of passable rows the greatest x in it or beside it. Columns from n on
 * count as beside it. `root` is work space. Returns whether any x has grown. */
int raise_on_pieces(int n, const int *start, const int *column, const _Bool *passable, int *root,
                    double *x) {
  int grown = 0;
  for (int i = 0; i < n; i++) root[i] = i;
  for (int i = 0; i < n; i++) {
    if (!passable[i]) continue;
    int own = find_root(root, i);
    for (int k = start[i]; k < start[i + 1]; k++) {
      int j = column[k];
      int joins = j < n && passable[j];
      if (joins) j = find_root(root, j);
      if (x[j] > x[own]) x[own] = x[j], grown = 1;
      if (joins && j != own) grown |= x[j] < x[own], root[j] = own;
    }
  }
  for (int i = 0; i < n; i++)
    if (passable[i]) x[i] = x[find_root(root, i)];
  return grown;
}
