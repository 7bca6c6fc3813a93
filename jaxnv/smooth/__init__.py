"""What every smooth profit shares. Everything here is pure JAX."""
