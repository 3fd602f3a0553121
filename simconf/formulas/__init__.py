"""From patsy, formulaic or an array to variables, and from points to rows of the model matrix.

Each expression is copied out of the fit with what it learned, and evaluated here. That is faster
than patsy, and can be pickled. It may import the engine, and knows no estimates.
"""
