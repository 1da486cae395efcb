"""Fit INAR models to thousands of count time series at once, on JAX."""

__version__ = "0.1.0"
