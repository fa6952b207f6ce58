"""The caller's table: its column types, rows and environments."""
