"""The kind of family whose matrices vary in time."""

from collections.abc import Callable
from typing import Any

from ..family import Family
from ..parameters import Parameters
from .sources import Labels


def varying_family(
    plant: Callable[..., Any], parameters: Parameters, labels: Labels, drift: Any
) -> Family:
    raise NotImplementedError("time_varying")
