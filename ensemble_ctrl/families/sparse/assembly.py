"""Picks the kind for constant matrices: dense, or sparse and reduced."""

from collections.abc import Callable
from typing import Any

from ..family import Family
from ..linear.constant import ConstantFamily
from ..linear.drift import with_drift
from ..linear.sources import Labels, PlantFunction, SystemList
from ..parameters import Parameters


def from_plant(
    plant: Callable[..., Any], parameters: Parameters, labels: Labels, mass: Any, drift: Any
) -> Family:
    if mass is not None:
        raise NotImplementedError("mass")
    source = PlantFunction(plant, parameters, labels)
    return ConstantFamily(parameters, with_drift(source, parameters, drift))


def from_list(
    systems: list[Any], parameters: Parameters, labels: Labels, mass: Any, drift: Any
) -> Family:
    if mass is not None:
        raise NotImplementedError("mass")
    source = SystemList(systems, parameters, labels)
    return ConstantFamily(parameters, with_drift(source, parameters, drift))
