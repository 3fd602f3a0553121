"""Where do single responses lie? Percentiles, tolerance, prediction and calibration.

It may import `curves` and `coefficients`.
"""
