"""Where a field's front is, how large it is, and how fast it moves."""
