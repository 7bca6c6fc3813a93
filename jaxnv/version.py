"""Raise this with each release. A checkpoint files its points under it, so that two solvers' never mix."""

__version__ = "0.2.0"


EARLIER_VERSIONS = ("0.1.0",)  # A sweep that one of these finished is still read from its checkpoint.
