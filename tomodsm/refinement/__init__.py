"""Iterative refinement: our extension, and not part of the paper's method."""
