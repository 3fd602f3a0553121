"""Limits that are not so many widths from the estimate, but answer as any `Limits` do.

It may import `family`, `limits` and below.
"""
