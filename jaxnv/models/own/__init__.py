"""A model of the user's own: a profit function or a subclass of `Model`."""
