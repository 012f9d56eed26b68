"""Choosing the stream's stars (paper §4). Real and mock stars pass through the same functions of arrays."""
