"""Derivatives of a formula in its parameters, by forward automatic differentiation.

A dual number carries its derivatives through each operation by the chain rule. So one evaluation of
a formula gives its value and its whole gradient, where the complex step takes one for each
parameter.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

#: For each function, its derivative in each argument, from its value y and those arguments.
_RULES: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda y, a, b: 1, lambda y, a, b: 1),
    np.subtract: (lambda y, a, b: 1, lambda y, a, b: -1),
    np.multiply: (lambda y, a, b: b, lambda y, a, b: a),
    np.divide: (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    np.power: (lambda y, a, b: b * a ** (b - 1.0), lambda y, a, b: _times(y, np.log(a))),
    np.negative: (lambda y, a: -1,),
    np.exp: (lambda y, a: y,),
    np.expm1: (lambda y, a: np.exp(a),),
    np.log: (lambda y, a: 1 / a,),
    np.log10: (lambda y, a: 1 / (a * np.log(10)),),
    np.sqrt: (lambda y, a: 0.5 / y,),
}


def _times(a: Any, b: Any) -> Any:
    """Zero times infinity is zero, since a curve is flat at the log of a dose of zero."""
    if isinstance(a, int):
        return b if a == 1 else a * b
    if isinstance(b, int):
        return _times(b, a)
    product = a * b
    return (
        np.where((a == 0) | (b == 0), 0.0, product)
        if np.isnan(np.vdot(product, product))
        else product
    )


class Dual(NDArrayOperatorsMixin):
    """A value, and its `slopes` in the parameters that it depends on, by their positions.

    A function that has no rule here raises a TypeError.
    """

    def __init__(self, value: Any, slopes: dict[int, Any]) -> None:
        self.value, self.slopes = value, slopes

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc not in _RULES or method != "__call__" or options:
            return NotImplemented
        plain = [x.value if isinstance(x, Dual) else x for x in inputs]
        value, slopes = ufunc(*plain), dict[int, Any]()
        for x, rule in zip(inputs, _RULES[ufunc]):
            if isinstance(x, Dual):
                factor = rule(value, *plain)
                for j, slope in x.slopes.items():
                    term = _times(factor, slope)
                    slopes[j] = slopes[j] + term if j in slopes else term
        return Dual(value, slopes)
