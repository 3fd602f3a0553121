"""Tests of hypotheses and of a model's form, and the result that they share.

It imports no other procedure.
"""
