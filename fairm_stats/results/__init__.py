"""The record of a fit, the results classes that read it, and its file."""
