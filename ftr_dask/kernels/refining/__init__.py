"""The arithmetic of an iteration: in `plain` NumPy, which is the reference, and `compiled`."""
