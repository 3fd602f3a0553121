"""Distributions of pivots that need no simulation, and the laws that simulation integrates out.

A critical value and every p-value come from one object, so they agree. It may import `geometries`.
"""
