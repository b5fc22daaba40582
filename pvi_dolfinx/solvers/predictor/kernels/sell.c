/* From a CSR matrix to a filtered one in SELL format. */

/* Mark the entries that are at least `share` of the smaller of their two diagonal entries.
 * Returns the largest share of any other. */
double mark_kept(CSR, const double *diagonal, double share, _Bool *kept) {
  double dropped = 0;
  for (int i = 0; i < n; i++)
    for (int k = start[i]; k < start[i + 1]; k++) {
      double ratio = fabs(a[k]) / MIN(diagonal[i], diagonal[column[k]]);
      kept[k] = ratio >= share;
      dropped = kept[k] ? dropped : MAX(dropped, ratio);
    }
  return dropped;
}

/* Copy the kept entries into a matrix of their own, whose arrays have room for one more. */
void copy_kept(CSR, const _Bool *kept, int *kept_start, int *kept_column, double *kept_value) {
  int count = kept_start[0] = 0;
  for (int i = 0; i < n; kept_start[++i] = count)
    for (int k = start[i]; k < start[i + 1]; count += kept[k++]) {
      kept_column[count] = column[k];
      kept_value[count] = a[k];
    }
}

enum { LOWER = 1, UPPER = 2, DIAGONAL = 4 }; /* the bits of a MatrixPart in ordering.py */

static inline int in_part(int part, int row, int column) {
  int bit = LOWER * (column < row) + UPPER * (column > row) + DIAGONAL * (column == row);
  return (part & bit) != 0;
}

/* Add to `lengths` the entries of each row that are in the part, once all are in new places. */
void row_lengths(CSR, const int *row_places, const int *column_places, int part,
                 int *restrict lengths) {
  for (int i = 0; i < n; i++)
    for (int k = start[i]; k < start[i + 1]; k++)
      lengths[i] += in_part(part, row_places[i], column_places[column[k]]);
}

/* Store those entries, each row times its factor, in slices that hold zeros on entry. */
void pack_slices(CSR, const int *row_places, const int *column_places, int part,
                 const double *factors, const long *sell_start, int *sell_column,
                 float *sell_value) {
  for (int i = 0; i < n; i++) {
    int row = row_places[i];
    long at = sell_start[row / LANES] + row % LANES;
    for (int k = start[i]; k < start[i + 1]; k++) {
      int place = column_places[column[k]];
      if (in_part(part, row, place)) {
        sell_column[at] = place;
        sell_value[at] = factors[i] * a[k];
        at += LANES;
      }
    }
  }
}
