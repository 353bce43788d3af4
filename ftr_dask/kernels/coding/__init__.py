"""Kernels of compression: wavelets, an entropy coder, and least squares near the front."""
