"""The compressed file: its container, what its parts mean, and how it is read."""
