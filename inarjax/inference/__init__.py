"""Intervals, tests and comparisons built on fits."""
