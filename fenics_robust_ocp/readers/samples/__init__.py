"""Samples and weights from arrays, tables and grids."""
