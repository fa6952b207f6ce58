"""Families, paths and the solver; the only user of celer."""
