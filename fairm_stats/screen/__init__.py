"""Tests of columns, pairs and regressions, and the sets that pass them."""
