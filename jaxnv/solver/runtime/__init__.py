"""Where and when the compiled ascent runs: batches, devices and the clock."""
