"""A reader for each kind of statsmodels fit, from which `extract` makes one `Model`.

To add a kind, subclass `protocol.Reader` and list it here under the name of its model's class.
It may import `checks` and `refitting`.
"""

from simconf.fits.readers import categories, counts, cox, gam, gee, glm, linear, protocol, robust

READERS: dict[str, type[protocol.Reader]] = {
    "OLS": linear.OLSReader,
    "WLS": linear.WLSReader,
    "GLS": linear.GLSReader,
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
    "PHReg": cox.CoxReader,
    "GLMGam": gam.GAMReader,
}
