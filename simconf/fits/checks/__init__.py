"""Reasons to refuse a fit or to doubt it, whatever its class.

They see a sample and its estimates, never a statsmodels object. It may import the `Model`'s parts.
"""
