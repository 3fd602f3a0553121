"""A reader for each kind of statsmodels fit, from which `extract` makes one `Model`.

To add a kind, subclass `protocol.Reader` and list it here under the name of its model's class.
It may import `checks` and `refitting`.
"""

from simconf.fits.readers import (
    categories,
    conditional,
    counts,
    cox,
    gam,
    gee,
    glm,
    instrumental,
    linear,
    protocol,
    robust,
)

READERS: dict[str, type[protocol.Reader]] = {
    "OLS": linear.OLSReader,
    "WLS": linear.WLSReader,
    "GLS": linear.GLSReader,
    "GLSAR": linear.AutoregressiveReader,
    "IV2SLS": instrumental.InstrumentalReader,
    "RLM": robust.RLMReader,
    "QuantReg": robust.QuantileReader,
    "MixedLM": linear.MixedReader,
    "GLM": glm.GLMReader,
    "GEE": gee.GEEReader,
    "Logit": glm.LogitReader,
    "Probit": glm.ProbitReader,
    "Poisson": glm.PoissonReader,
    "GeneralizedPoisson": glm.GeneralizedPoissonReader,
    "NegativeBinomial": glm.NegativeBinomialReader,
    "NegativeBinomialP": glm.NegativeBinomialReader,
    "BetaModel": glm.BetaReader,
    "OrderedModel": categories.OrderedReader,
    "MNLogit": categories.MultinomialReader,
    "ZeroInflatedPoisson": counts.InflatedReader,
    "ZeroInflatedNegativeBinomialP": counts.InflatedReader,
    "ZeroInflatedGeneralizedPoisson": counts.InflatedReader,
    "HurdleCountModel": counts.HurdleReader,
    "TruncatedLFPoisson": counts.TruncatedReader,
    "TruncatedLFNegativeBinomialP": counts.TruncatedReader,
    "ConditionalLogit": conditional.ConditionalLogitReader,
    "ConditionalPoisson": conditional.ConditionalPoissonReader,
    "PHReg": cox.CoxReader,
    "GLMGam": gam.GAMReader,
}
