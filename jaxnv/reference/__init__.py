"""Exact float64 NumPy and SciPy. It imports no JAX and shares no formula with `smooth`, which makes it a check."""
