"""Cells to values and periods: what a number, a date or a column's name means."""
