"""The reduced-order model in memory: the one type from the solver to the store."""
