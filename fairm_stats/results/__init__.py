"""Results classes and their reports, plots and files."""
