"""The constant of the groups' own bands, from which limits for their differences follow."""

from __future__ import annotations

from simconf.bands.methods.exact import EXACT
from simconf.bands.methods.protocol import Found, Method, Rowset
from simconf.bands.settings import Settings


def _separate(rowset: Rowset, settings: Settings, df: float) -> Found:
    found = EXACT.find(rowset, settings, df)
    return found._replace(words=f"from separate bands (conservative), {found.words}")


SEPARATE = Method(_separate, for_regions=False, for_lists=False)
