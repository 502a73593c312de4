"""Errors, limits, tensor helpers and linear algebra, for every other package."""
