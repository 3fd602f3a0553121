"""From any kind of fit to one `Model`: a design, estimates and a link, as plain data.

`readers` knows statsmodels' classes, and `libraries` those of its neighbours. `elsewhere` takes
bare estimates, and `joining` joins models.
Only this package and `formulas` import statsmodels or patsy. It may import `formulas` and below.
"""
