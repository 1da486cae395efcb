"""Laws on the whole numbers, given by a generating function or a table, and one-step laws."""
