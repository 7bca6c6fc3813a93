"""Differentiable profit in JAX. Everything here is pure."""
