"""`Model`: reconstruct, transform and summarise a stored fit."""
