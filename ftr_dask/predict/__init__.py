"""A family of runs: one fit of all of them, and predictions at other parameter values."""
