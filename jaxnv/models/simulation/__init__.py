"""A user's own model of many periods, and the rule that is trained for it."""
