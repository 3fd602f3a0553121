"""Dates and durations that a formula uses as numbers: inside, they are days.

It may import the engine's arrays, and nothing else of `formulas`.
"""
