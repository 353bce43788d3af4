"""What one file holds: its field, and that field's time axis, coordinates and valid records."""
