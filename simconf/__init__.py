"""Simultaneous inference in regression, for models fitted with statsmodels.

Examples
--------
>>> import simconf as sc
>>> fit = sc.ols("sbp ~ age * C(sex)", sc.datasets.load("blood_pressure"))
>>> fit.compare_groups("sex").to_frame()["reject"].tolist()
[True]
"""

from simconf import datasets
from simconf.api import (
    attach,
    combine,
    from_draws,
    from_estimates,
    glm,
    logit,
    nls,
    ols,
    plan,
    pool,
    register,
    wls,
)
from simconf.errors import SimconfError, SimconfWarning
from simconf.procedures.coefficients.intervals import Intervals
from simconf.procedures.coefficients.joint_region import ConfidenceEllipsoid
from simconf.procedures.coefficients.joint_tests import JointTests
from simconf.procedures.coverage import Coverage
from simconf.procedures.curves.band import Band
from simconf.procedures.doses.effective_dose import EffectiveDose
from simconf.procedures.doses.potency import RelativePotency
from simconf.procedures.doses.trend import TrendTest
from simconf.procedures.groups.comparison import Comparison
from simconf.procedures.groups.equivalence import Equivalence
from simconf.procedures.hypothesis_tests import HypothesisTest
from simconf.procedures.planning.plan import Plan
from simconf.procedures.planning.power import Power
from simconf.procedures.planning.prospect import Prospect
from simconf.procedures.responses.calibration import Calibration
from simconf.procedures.tabulation import table
from simconf.regions.domain import Region
from simconf.regions.ellipsoid import Ellipsoid
from simconf.regions.hull import Hull
from simconf.report.summary import Summary
from simconf.results import SimResults
from simconf.storage.tree import restore

__version__ = "0.3.0"

__all__ = [
    "Band",
    "Calibration",
    "Comparison",
    "ConfidenceEllipsoid",
    "Coverage",
    "EffectiveDose",
    "Ellipsoid",
    "Equivalence",
    "Hull",
    "HypothesisTest",
    "Intervals",
    "JointTests",
    "Plan",
    "Power",
    "Prospect",
    "Region",
    "RelativePotency",
    "SimResults",
    "SimconfError",
    "SimconfWarning",
    "Summary",
    "TrendTest",
    "attach",
    "combine",
    "datasets",
    "from_draws",
    "from_estimates",
    "glm",
    "logit",
    "nls",
    "ols",
    "plan",
    "pool",
    "register",
    "restore",
    "table",
    "wls",
]
