"""Passes over tiles, scratch and checkpoints. It knows nothing of fronts or of users' files."""
