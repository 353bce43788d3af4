"""Reading snapshots and settings; writing scratch tiles, models and reconstructions."""
