"""Demand in given periods, as joint scenarios, from a history and what is known of those periods in advance."""
