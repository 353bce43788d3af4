"""A front's law of motion: its terms, how it is learned, and the fields that it gives."""
