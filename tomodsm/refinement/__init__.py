"""Iterative refinement: our extension, and not part of the paper's method.

It is not made cheaper still, since each of these raised the error by 1% or more: four shifts of the Wiener filter for
eight, one iteration of total variation a step for two, three subsets of views for two, one exact step for two, a cheap
start in place of the first exact step, and texture taken from an earlier step's residual.
"""
