"""Invariant regression across environments."""
