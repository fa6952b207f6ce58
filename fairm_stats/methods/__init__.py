"""The estimators, one to a file. They see arrays only."""
