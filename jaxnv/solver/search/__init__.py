"""Which assortments to ascend, and which plan wins."""
