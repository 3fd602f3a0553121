"""Formulas that are nonlinear in their parameters.

To the rest of the package such a curve is a linear model: its tangent at the estimates.
"""
