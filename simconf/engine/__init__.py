"""Geometries and distributions: from whitened rows to critical values. NumPy and SciPy only."""
