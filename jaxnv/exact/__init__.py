"""What every exact evaluation shares. It is float64 NumPy and imports no JAX, which makes it a check on `smooth`."""
