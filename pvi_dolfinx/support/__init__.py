"""Arrays, text, errors, the C compiler and MPI helpers, which know nothing of the equation."""
