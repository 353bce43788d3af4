"""Snapshots on meshes that change, put onto one fixed grid or mesh."""
