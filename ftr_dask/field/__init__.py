"""A field and its domain, mask and clock."""
