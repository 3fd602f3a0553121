"""Plots. `figures` says what each result shows, `layout` picks slices, and the rest draw.

matplotlib is imported on the first plot. It may import `wording`.
"""
