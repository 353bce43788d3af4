"""Held-out scoring: splitters choose what to leave out, `score` measures, `select` decides."""
