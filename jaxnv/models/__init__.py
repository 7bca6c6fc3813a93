"""What a plan earns. `base` has the protocol, and each built-in model has a folder."""
