"""A reader for each kind of statsmodels fit, from which `extract` makes one `Model`.

To add a kind, subclass `protocol.Reader` in a file of its own, and list it here under the name of
its model's class. It may import `checks` and `refitting`.
"""

from simconf.fits.readers import (
    cox,
    discrete,
    gam,
    gee,
    glm,
    least_squares,
    mixed,
    protocol,
    robust,
)

READERS: dict[str, type[protocol.Reader]] = {
    "OLS": least_squares.OLSReader,
    "WLS": least_squares.WLSReader,
    "GLS": least_squares.GLSReader,
    "RLM": robust.RLMReader,
    "QuantReg": robust.QuantileReader,
    "MixedLM": mixed.MixedReader,
    "GLM": glm.GLMReader,
    "GEE": gee.GEEReader,
    "Logit": discrete.LogitReader,
    "Probit": discrete.ProbitReader,
    "Poisson": discrete.PoissonReader,
    "GeneralizedPoisson": discrete.GeneralizedPoissonReader,
    "NegativeBinomial": discrete.NegativeBinomialReader,
    "NegativeBinomialP": discrete.NegativeBinomialReader,
    "PHReg": cox.CoxReader,
    "GLMGam": gam.GAMReader,
}
