"""What a model implies at given parameters, before any data."""
