"""The sets that a region is the product of, each with coordinates in which it can be searched.

It may import `axes`, and nothing else of `regions`.
"""
