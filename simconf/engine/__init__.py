"""From whitened rows to critical values and extremes, on NumPy and SciPy alone.

A family's error is R * h(u), for a uniform direction u. `rowmaps` describes the rows, `geometries`
gives their support h, and `distributions` or `simulation` averages the tail over u. `search` finds
maxima and crossings. The engine knows nothing of fits or formulas: it may import `storage` and
`errors` only.
"""
