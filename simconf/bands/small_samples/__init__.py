"""What large-sample limits leave out: the noise in a covariance, and the curvature of a link.

The covariances themselves are corrected in `fits.corrections`.
"""
