"""Exact dead times on the inputs."""

from typing import Any

from ..family import Family


def delayed(family: Family, delay: Any) -> Family:
    if delay is not None:
        raise NotImplementedError("delay")
    return family
