"""A constant term in the state equation."""

from typing import Any

from ..parameters import Parameters
from .sources import Source


def with_drift(source: Source, parameters: Parameters, drift: Any) -> Source:
    if drift is not None:
        raise NotImplementedError("drift")
    return source
