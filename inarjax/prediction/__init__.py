"""Forecasts and checks. Exact distributions come from generating functions, inverted by FFT."""
