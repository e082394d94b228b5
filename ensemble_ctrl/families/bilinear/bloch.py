"""The kind of family whose members follow the Bloch equation."""

from typing import Any

from ..family import Family


def bloch_family(offset: Any, gain: Any, t1: Any, t2: Any, resolution: Any) -> Family:
    raise NotImplementedError("bloch")
