"""Count series with their names and periods: the one form that all input takes."""
