"""Fit a sample again: with a larger design, or to responses simulated from its own model.

It may import `checks`, and works on a `Model` alone, so a stored result can be refitted.
"""
