"""What a measurement leaves open, as a parametric bootstrap (Efron and Tibshirani, 1993).

Each source of doubt is drawn at random and treated as the measurement was, which gives `DRAWS`
errors of the step response. Under any input, the root mean square of their outputs is the doubt.
"""

from typing import Protocol

import numpy as np

from ..arrays import Array

# Their root mean square is then right to about an eighth.
DRAWS = 32
# Noise is drawn this many times too large, so that the doubt is so many standard deviations.
DEVIATIONS = 4.0
# Likewise an error that is estimated as the difference between two methods.
SAFETY = 2.0


class Measurement(Protocol):
    """The response of one output to one input, at the instants of one sampling time."""

    # After so many samples the step response and its errors stay as they are.
    length: int
    # Whether that is how the plant goes on, rather than only where its record ends.
    settled: bool
    # What its errors may not cover, to go on from its name.
    caveat: str | None

    def steps(self, count: int) -> Array:
        """The first samples (count,) of the step response."""

    def errors(self, count: int) -> Array:
        """The draws (DRAWS, count) of its error."""


class UnusableError(ValueError):
    """A measurement cannot tell what the plant does. The message goes on from its name."""


def signs(random: np.random.Generator, count: int = DRAWS) -> Array:
    """Factors (count, 1) for an error whose shape is known, but not its direction."""
    return random.choice([-1.0, 1.0], (count, 1))
