"""The arithmetic of a sweep: in `plain` NumPy, which is the reference, and `compiled`."""
