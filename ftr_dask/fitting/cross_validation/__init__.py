"""Small fits on a subsample of the points, which leave snapshots or runs out."""
