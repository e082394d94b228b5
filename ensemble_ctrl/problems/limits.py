"""What the hardware can do, and where the family may go."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..families.labels import Signals
from ..families.profile import channel_vector
from ..numerics.arrays import Array
from ..numerics.cones.bands import Band
from ..support import checks

Range = float | tuple[float | None, float | None]
Bound = Range | Mapping[str, Range]
_RANGES = ("amplitude", "rate", "states", "outputs")
_SIZES = ("energy", "magnitude")


@dataclass(frozen=True, kw_only=True, repr=False)
class Limits:
    """Limits on the input, and on states and outputs along the way. All are optional.

    A bound is a number (symmetric about zero), a ``(low, high)`` tuple in which None leaves a side
    open, or a mapping from channel names to those.

    Parameters
    ----------
    amplitude : bound
        On the input's value.
    magnitude : float
        On ‖u(t)‖₂, the length of the vector of all inputs.
    rate : bound
        On the input's slope. For a held input: on the change between samples, divided by ``dt``.
    energy : float
        On ∫‖u‖² dt.
    spectrum : mapping
        ``{(low, high): bound}``: the modulus of each input's ∫u(t) exp(-iωt) dt is at most `bound`
        for every ω of the band, in radians per unit time. `high` may be None, for all frequencies
        above `low`, and `bound` a mapping from channel names to numbers.
    start, end : number, vector or mapping
        The input's values at 0 and at the horizon. Channels that a mapping leaves out are free.
    states, outputs : bound
        For every member and at every time, up to the end of the problem's dwell.

    Examples
    --------
    >>> Limits(amplitude=0.5, start=0, states={"angle": 0.02})
    Limits(amplitude=0.5, start=0, states={'angle': 0.02})
    """

    amplitude: Bound | None = None
    magnitude: float | None = None
    rate: Bound | None = None
    energy: float | None = None
    spectrum: Mapping[tuple[float, float | None], float | Mapping[str, float]] | None = None
    start: Any = None
    end: Any = None
    states: Bound | None = None
    outputs: Bound | None = None

    def __post_init__(self) -> None:
        for kind, value in given_limits(self).items():
            if kind == "spectrum":
                object.__setattr__(self, kind, _checked_spectrum(value))
                continue
            entries = dict(value) if isinstance(value, Mapping) else {None: value}
            if isinstance(value, Mapping):
                object.__setattr__(self, kind, entries)
            for name, entry in entries.items():
                what = kind if name is None else f"{kind}[{name!r}]"
                if kind in _RANGES:
                    _range(entry, what, wide=kind in ("states", "outputs"))
                elif kind not in _SIZES:
                    checks.real_array(entry, what)
            if kind in _SIZES:
                checks.positive(value, kind)

    def __repr__(self) -> str:
        given = (f"{kind}={value!r}" for kind, value in given_limits(self).items())
        return f"Limits({', '.join(given)})"


def given_limits(limits: Limits) -> dict[str, Any]:
    values = {field.name: getattr(limits, field.name) for field in fields(limits)}
    return {kind: value for kind, value in values.items() if value is not None}


@dataclass(frozen=True, eq=False)
class Bounds:
    """`Limits` for one family's channels: each array has a row of (low, high) per channel."""

    amplitude: Array
    rate: Array
    start: Array
    end: Array
    states: Array
    outputs: Array
    energy: float
    magnitude: float = np.inf
    spectrum: tuple[Band, ...] = ()

    @classmethod
    def of(cls, limits: Limits | None, signals: Signals) -> "Bounds":
        limits = Limits() if limits is None else limits
        checks.instance(limits, Limits, "limits")
        ranges = {
            kind: _ranges(getattr(limits, kind), getattr(signals, kind, signals.inputs), kind)
            for kind in _RANGES
        }
        for kind in ("start", "end"):
            given = getattr(limits, kind)
            values = channel_vector({} if given is None else given, signals.inputs, kind, np.nan)
            ranges[kind] = np.where(np.isnan(values)[:, None], [-np.inf, np.inf], values[:, None])
        energy, magnitude = (float(getattr(limits, kind) or np.inf) for kind in _SIZES)
        spectrum = bands_of(limits, signals.inputs)
        return cls(**ranges, energy=energy, magnitude=magnitude, spectrum=spectrum)

    @property
    def kinds(self) -> list[str]:
        """The limits that restrict anything."""
        return [
            field.name for field in fields(self) if np.isfinite(getattr(self, field.name)).any()
        ]


def bands_of(limits: Limits, inputs: tuple[str, ...]) -> tuple[Band, ...]:
    """The limits on the spectrum, one for each band and input."""
    bands = []
    for (low, high), bound in (limits.spectrum or {}).items():
        bounds = bound if isinstance(bound, Mapping) else dict.fromkeys(inputs, bound)
        for name, value in bounds.items():
            channel = checks.position(name, inputs, "spectrum")
            bands.append(Band(channel, low, np.inf if high is None else high, value))
    return tuple(bands)


def _checked_spectrum(spectrum: Any) -> dict[tuple[float, float | None], Any]:
    if not isinstance(spectrum, Mapping):
        raise TypeError(
            "spectrum must map bands to bounds, as in {(low, high): bound}, not "
            f"{spectrum!r:.80}."
        )
    checked: dict[tuple[float, float | None], Any] = {}
    for band, bound in spectrum.items():
        what = f"The band {band!r:.80} of spectrum"
        if not isinstance(band, tuple) or len(band) != 2:
            raise ValueError(
                f"{what} must be (low, high), in radians per unit time. To limit one input, write "
                "{(low, high): {name: bound}}."
            )
        ends = [0 if band[0] is None else band[0], np.inf if band[1] is None else band[1]]
        low, high = checks.real_array(ends, what, finite=False).tolist()
        if not low < high:
            raise ValueError(
                f"{what} is empty: low must be below high. For one frequency, give a narrow band."
            )
        if low < 0:
            raise ValueError(f"{what} starts below 0. A real input's spectrum is even: start at 0.")
        what = f"The bound of spectrum[{band!r}]"
        checked[low, None if high == np.inf else high] = (
            {name: checks.positive(value, what) for name, value in bound.items()}
            if isinstance(bound, Mapping)
            else checks.positive(bound, what)
        )
    return checked


def _range(value: Any, what: str, wide: bool = False) -> tuple[float, float]:
    if isinstance(value, tuple | list) and len(value) == 2:
        value = [
            sign * np.inf if end is None else end for sign, end in zip((-1, 1), value, strict=True)
        ]
    ends = checks.real_array(value, what, finite=False)
    if ends.shape not in ((), (2,)):
        raise ValueError(
            f"{what} must be a number, (low, high), or a mapping of those by channel name, "
            f"not {value!r:.80}."
        )
    low, high = ends.tolist() if ends.ndim else (-ends.item(), ends.item())
    if low > high or low == np.inf or high == -np.inf:
        raise ValueError(
            f"{what} = {value!r} allows nothing; give a positive number or (low, high)."
        )
    if wide and low == high:
        raise ValueError(f"{what} = {value!r} leaves no room to move; give it some width.")
    return low, high


def _ranges(bound: Any, channels: tuple[str, ...], kind: str) -> Array:
    result = np.tile([-np.inf, np.inf], (len(channels), 1))
    if isinstance(bound, Mapping):
        for name, value in bound.items():
            result[checks.position(name, channels, kind)] = _range(value, kind)
    elif bound is not None:
        result[:] = _range(bound, kind)
        if not isinstance(bound, tuple) and len(channels) == 2 and result[0, 0] > 0:
            raise ValueError(
                f"{kind} = {bound!r} could be (low, high) or one bound per channel. Write a tuple, "
                f"or a mapping with the names {checks.listing(channels)}."
            )
    return result
