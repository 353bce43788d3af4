"""The refinement: its objective, a sweep, the descent, and that descent out of core."""
