"""Many solves of one problem: how its answer moves with its numbers."""
