"""What we read: paths, the time axis and the selection."""
