"""Fill the gaps of a design from the other columns of each row."""
