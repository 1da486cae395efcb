"""Special functions, sums and small matrices. Nothing here knows of counts or models."""
