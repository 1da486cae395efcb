"""Fits in which the series are not independent: shared parameters, and pooling."""
