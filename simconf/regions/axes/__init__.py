"""The engine's axis for one variable, seeded wherever the formula does something.

It may import `formulas` and the engine.
"""
