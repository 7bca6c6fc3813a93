"""Tables whose cells know their place, so that a file and a Python caller meet the same checks."""
