"""Optical flow between snapshots, and the paths along which it carries their values."""
