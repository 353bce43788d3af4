"""Where a field's points lie: the `Domain` interface, and its kinds."""
