"""Cells of any shape: their faces and sizes, the contour through them, and the distance to it."""
