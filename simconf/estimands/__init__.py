"""What a band is for: a quantity built from the linear predictor by steps that compose.

A difference of probabilities is ``Contrast(Mean(Predictor))``, and one of slopes is
``Contrast(Slope(Predictor))``. A `Target` ties a quantity to a model. It may import `fits` and
below, and knows no regions.
"""
