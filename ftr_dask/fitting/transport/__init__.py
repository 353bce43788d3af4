"""Fit and score the transport form, in tasks that hold a few whole snapshots."""
