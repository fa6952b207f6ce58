"""From a formula to terms to columns; the only user of patsy."""
