"""The kind of family whose members are bilinear."""

from collections.abc import Callable
from typing import Any

from ..family import Family
from ..linear.sources import Labels
from ..parameters import Parameters


def bilinear_family(plant: Callable[..., Any], parameters: Parameters, labels: Labels) -> Family:
    raise NotImplementedError("bilinear")
