"""Keep the linear algebra on one thread while simconf computes.

Its products are small, so further threads would only spin, and the way that they share out a sum
could change the last digits. With some libraries the limit holds for the whole process, so a call
that finds it in force leaves it to the call that set it.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cache, wraps
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

_Class = TypeVar("_Class", bound=type)
_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")
#: Stops a concurrent call from mistaking our limit of one thread for the user's setting.
_CHANGING = threading.Lock()


@cache
def _libraries() -> Any:
    """The loaded BLAS libraries, cached because finding them takes milliseconds."""
    return ThreadpoolController().select(user_api="blas")


def _set_threads(blas: Any, count: int) -> None:
    # In newer versions, threadpoolctl's method does nothing while another thread has a limit.
    getattr(blas, "_real_set_num_threads", blas.set_num_threads)(count)


def one_thread(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Run a function on one thread, and then restore the caller's own setting."""

    @wraps(function)
    def limited(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Value:
        with _CHANGING:
            counts = ((blas, blas.num_threads) for blas in _libraries().lib_controllers)
            changed = [(blas, count) for blas, count in counts if count != 1]
            for blas, _ in changed:
                _set_threads(blas, 1)
        try:
            return function(*args, **kwargs)
        finally:
            with _CHANGING:
                for blas, count in changed:
                    if blas.num_threads == 1:  # otherwise the caller has set another meanwhile
                        _set_threads(blas, count)

    return limited


def on_one_thread(cls: _Class) -> _Class:
    """Run a class's own public methods and properties on one thread."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in ("__repr__", "__getitem__"):
            continue
        if isinstance(member, FunctionType):
            setattr(cls, name, one_thread(member))
        elif isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(one_thread(member.fget)))
    return cls
