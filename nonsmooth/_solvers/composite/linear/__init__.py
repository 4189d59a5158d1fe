"""One loss of a linear model with L1 and L2 terms, in blocks of rows that may be remote."""
