"""A sweep of the refinement, eight points at a time."""
