"""Contours on a grid, and the distance to them."""
