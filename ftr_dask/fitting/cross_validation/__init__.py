"""Choices and stated errors, from small fits that leave snapshots out."""
