"""The records that the layers pass to one another, and the protocol of a model. Only `pytree` imports JAX."""
