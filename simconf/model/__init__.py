"""From statsmodels and patsy to estimates, variables, regions and rows."""
