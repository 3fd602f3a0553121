"""Maxima and crossings of functions over axes, from grids or from many starts.

It may import the engine's top-level modules, and none of its other subpackages.
"""
