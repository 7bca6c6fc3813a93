"""Distributions and histories, all turned into weighted scenarios."""
