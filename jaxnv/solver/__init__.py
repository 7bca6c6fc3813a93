"""The Optax ascent, the assortment search and the policies. Nothing here reads a file or prints."""
