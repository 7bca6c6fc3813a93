"""The best orders of one assortment, in pure JAX."""
