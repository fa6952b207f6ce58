"""Numerical building blocks. They see arrays only."""
