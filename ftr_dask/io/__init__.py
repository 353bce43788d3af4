"""Reading and writing: snapshots, grids, scratch space, the catalog and the model store."""
