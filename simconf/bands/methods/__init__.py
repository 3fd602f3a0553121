"""The ways to get a constant, by the name that ``method=`` gives them.

To add one, make a `protocol.Method` in a file of its own, and list it here. It may import the
engine and `settings`, and sees a family only as a `protocol.Rowset`.
"""

from simconf.bands.methods import exact, inequalities, protocol, separate, tube, tukey

METHODS: dict[str, protocol.Method] = {
    "exact": exact.EXACT,
    "scheffe": inequalities.SCHEFFE,
    "tube": tube.TUBE,
    "bonferroni": inequalities.BONFERRONI,
    "sidak": inequalities.SIDAK,
    "tukey": tukey.TUKEY,
    "separate": separate.SEPARATE,
    "pointwise": inequalities.POINTWISE,
}
BAND_METHODS = tuple(name for name, method in METHODS.items() if method.for_regions)
FINITE_METHODS = tuple(name for name, method in METHODS.items() if method.for_lists)
