"""Finitely many functions of the coefficients: intervals, their joint region, and joint tests.

It may import `hypothesis_tests`.
"""
