"""Readers for the fits of lifelines, linearmodels and pyfixest, none of which is a dependency.

A fit is known by its class's package, and that package's module here makes a `Reader` of it. The
`Model` holds plain data, so it opens without the library. It may import `readers` and `elsewhere`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from simconf.errors import SimconfError
from simconf.fits.libraries import lifelines, linearmodels, pyfixest
from simconf.fits.model import Model
from simconf.fits.readers.refusals import ELSEWHERE
from simconf.formulas.expression import sole_column
from simconf.formulas.variables import as_frame

_LIBRARIES = {
    "lifelines": lifelines.read,
    "linearmodels": linearmodels.read,
    "pyfixest": pyfixest.read,
}


def library_of(fit: Any) -> str | None:
    packages = (cls.__module__.partition(".")[0] for cls in type(fit).__mro__)
    return next((package for package in packages if package in _LIBRARIES), None)


def library_model(fit: Any, data: Any, caller: Mapping[str, Any], small_sample: bool) -> Model:
    library, frame = str(library_of(fit)), None if data is None else as_frame(data, "data")
    try:
        reader, design, rows = _LIBRARIES[library](fit, frame, caller, small_sample)
    except (AttributeError, ImportError) as error:
        raise SimconfError(
            f"This version of {library} does not hold a fit as simconf expects ({error}). Upgrade "
            f"both, or {ELSEWHERE}."
        ) from error
    model = reader.as_model(design, small_sample)
    return replace(model, untransformed=sole_column(model.response, rows))
