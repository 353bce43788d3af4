"""A whole job from YAML: the catalog, the workflow file, and running it."""
