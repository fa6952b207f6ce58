"""Sums by environment and fold, in memory or over partitions."""
