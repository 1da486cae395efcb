"""A `Table` or an array to a `Panel`: which cells are ids, periods and counts."""
