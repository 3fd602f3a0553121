"""At which dose does the curve reach a value, and how much more potent is one group than another?

Both invert a band along one variable. The trend test asks whether the dose has any effect at all.
It may import `groups`, `curves` and `coefficients`.
"""
