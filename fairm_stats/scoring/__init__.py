"""Scores of predictions, in memory or over parts. These modules see arrays only."""
