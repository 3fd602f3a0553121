"""Simultaneous inference in regression, for models fitted with statsmodels.

Examples
--------
>>> import simconf as sc
>>> fit = sc.ols("sbp ~ age * C(sex)", sc.datasets.load("blood_pressure"))
>>> fit.compare_groups("sex").to_frame()["reject"].tolist()
[True]
"""

from . import datasets
from .api import attach, combine, from_estimates, glm, logit, ols, wls
from .errors import SimconfError, SimconfWarning
from .inference.band import Band
from .inference.calibration import Calibration
from .inference.comparison import Comparison
from .inference.coverage import Coverage
from .inference.equivalence import Equivalence
from .inference.hypothesis import HypothesisTest
from .inference.intervals import Intervals
from .inference.joint import ConfidenceEllipsoid
from .model.ellipsoid import Ellipsoid
from .model.hull import Hull
from .model.region import Region
from .report.summary import Summary
from .results import SimResults
from .storage import restore

__version__ = "0.1.0"

__all__ = [
    "Band",
    "Calibration",
    "Comparison",
    "ConfidenceEllipsoid",
    "Coverage",
    "Ellipsoid",
    "Equivalence",
    "Hull",
    "HypothesisTest",
    "Intervals",
    "Region",
    "SimResults",
    "SimconfError",
    "SimconfWarning",
    "Summary",
    "attach",
    "combine",
    "datasets",
    "from_estimates",
    "glm",
    "logit",
    "ols",
    "restore",
    "wls",
]
