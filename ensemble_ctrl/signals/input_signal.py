"""An input as plain data: a piecewise polynomial in time."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Literal

import control as ct
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly

from ..files.shape import read_shape, write_shape
from ..files.waveform.reader import read_csv
from ..files.waveform.writer import write_csv, write_mat
from ..numerics.arrays import Array
from ..numerics.bases import legendre, time_grid
from ..numerics.bases.piecewise import Piecewise, time_rounding
from ..plotting import signals as plots
from ..support import checks
from ..support.summary import Summarised, abridged

HOLDS = ("foh", "zoh")


class InputSignal(Summarised):
    """A piecewise polynomial in time, which is zero outside its span.

    Designs return one. To make your own, use `from_samples` or `from_csv`.

    Examples
    --------
    >>> u = InputSignal.from_samples([0, 1, 2], [0, 4, 0], hold="foh")
    >>> u([0.5, 1, 3])
    array([[2., 4., 0.]])
    """

    _pieces: Piecewise
    _channels: tuple[str, ...]
    _hold: str | None
    # A held signal keeps its samples as given, so that no rounding takes it past a limit.
    _samples: Array | None

    def __init__(self) -> None:
        raise TypeError("Make an input with InputSignal.from_samples or InputSignal.from_csv.")

    @classmethod
    def _of(cls, pieces: Piecewise, channels: tuple[str, ...]) -> "InputSignal":
        signal = cls.__new__(cls)
        signal._pieces, signal._channels, signal._hold, signal._samples = (
            pieces,
            channels,
            None,
            None,
        )
        return signal

    @classmethod
    def _held(cls, t: Array, samples: Array, hold: str, channels: tuple[str, ...]) -> "InputSignal":
        if hold == "zoh":
            coefficients = samples[: len(t) - 1, None]
        else:
            coefficients = np.stack([samples[1:] + samples[:-1], np.diff(samples, axis=0)], 1) / 2
        signal = cls._of(Piecewise(t, coefficients), channels)
        signal._hold, signal._samples = hold, samples
        return signal

    @classmethod
    def from_samples(
        cls, t: ArrayLike, u: ArrayLike, hold: str = "foh", *, channels: Sequence[str] | None = None
    ) -> "InputSignal":
        """An input through samples.

        Parameters
        ----------
        t : array
            At least two increasing times, at any spacing.
        u : array
            Shape (inputs, len(t)), or flat for one input. With "zoh" the last sample is the value
            at the last instant only, and may be left out.
        hold : {"foh", "zoh"}
            Join the samples by straight lines, or hold each until the next.
        channels : list of str, optional
            The inputs' names.
        """
        checks.choice(hold, "hold", HOLDS)
        times = checks.increasing_times(t, "t")
        if len(times) < 2:
            raise ValueError(
                "t needs at least two times: an input spans from the first to the last."
            )
        if isinstance(u, xr.DataArray) and set(u.dims) == {"t", "channel"}:
            labels = u["channel"].values.tolist()
            if channels is None and all(isinstance(label, str) for label in labels):
                channels = labels
            u = u.transpose("channel", "t").values
        values = np.atleast_2d(checks.real_array(u, "u"))
        if values.ndim == 2 and values.shape[1] != len(times) and len(values) == len(times):
            values = values.T
        lengths = (len(times), len(times) - (hold == "zoh"))
        if values.ndim != 2 or values.shape[1] not in lengths or not len(values):
            raise ValueError(f"u has shape {np.shape(u)}, but needs shape (inputs, {len(times)}).")
        default = [f"u[{k}]" for k in range(len(values))]
        names = checks.names(default if channels is None else channels, len(values), "channels")
        return cls._held(times, np.ascontiguousarray(values.T), hold, names)

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        hold: str = "foh",
        *,
        time: str | int | None = None,
        channels: Sequence[str | int] | None = None,
        time_unit: str | float | None = None,
        start: Literal["shift", "keep", "crop"] | None = None,
        lines: tuple[int, int | None] | None = None,
        delimiter: str | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        date_order: Literal["DMY", "MDY", "YMD"] | None = None,
    ) -> "InputSignal":
        """Read a waveform as an oscilloscope, a spreadsheet or a person saved it.

        Time is converted to seconds; values are never rescaled, sorted or filled in. Where the file
        is ambiguous, the error names the line and the keyword that settles it.

        Parameters
        ----------
        path : str or path-like
        hold : {"foh", "zoh"}
            As for `from_samples`.
        time : str or int, optional
            The time column's name, or its position from 0.
        channels : list of str or int, optional
            The columns to read, in order.
        time_unit : str or float, optional
            The unit of time, such as "ms", or its length in seconds.
        start : {"shift", "keep", "crop"}, optional
            For a record that does not start at zero: move it there, keep a late start, or drop the
            samples before zero.
        lines : (int, int or None), optional
            The first and last line to read, header included, counting from 1.
        delimiter, decimal, encoding : str, optional
            In place of what is detected.
        date_order : {"DMY", "MDY", "YMD"}, optional
            The order of day, month and year, where the dates leave it open.
        """
        checks.choice(hold, "hold", HOLDS)
        samples = read_csv(
            path,
            time=time,
            channels=channels,
            time_unit=time_unit,
            start=start,
            lines=lines,
            delimiter=delimiter,
            decimal=decimal,
            encoding=encoding,
            date_order=date_order,
        )
        return cls.from_samples(samples["t"].values, samples, hold)

    @classmethod
    def from_shape(
        cls,
        path: str | PathLike[str],
        duration: float,
        peak: float,
        *,
        encoding: str | None = None,
    ) -> "InputSignal":
        """Read a Bruker JCAMP-DX shape as a held input with the channels "ux" and "uy".

        A row of amplitude A in percent and phase φ gives ux + i uy = peak · A/100 · exp(iφ).

        Parameters
        ----------
        path : str or path-like
        duration : float
            The length of the pulse, which the rows share equally.
        peak : float
            The amplitude that 100 % stands for, in rad/s for spins: 2π times the field in Hz.
        encoding : str, optional
            In place of what is detected.
        """
        duration, peak = checks.positive(duration, "duration"), checks.positive(peak, "peak")
        samples = read_shape(path, duration, peak, encoding)
        return cls.from_samples(samples["t"].values, samples, "zoh")

    @property
    def breakpoints(self) -> Array:
        """The times between which the input is one polynomial."""
        return self._pieces.edges.copy()

    @property
    def channels(self) -> list[str]:
        """The inputs' names."""
        return list(self._channels)

    @property
    def hold(self) -> str | None:
        """How samples are joined, "foh" or "zoh"; None for a smooth input."""
        return self._hold

    @property
    def energy(self) -> float:
        """The integral of ‖u‖² over time."""
        return float(self._pieces.energies().sum())

    @property
    def peak(self) -> float:
        """The largest magnitude of any channel."""
        return max(float(np.abs(self._extremes(k)[1]).max()) for k in range(len(self._channels)))

    def __call__(self, t: ArrayLike) -> Array:
        """Values of shape (inputs, len(t)), or (inputs,) at a single time."""
        times = checks.real_array(t, "t")
        return self._values(times.ravel()).T.reshape(len(self._channels), *times.shape)

    def _values(self, times: Array) -> Array:
        """Values (M, inputs) at times (M,)."""
        if self._samples is None:
            return self._pieces(times)
        edges = self._pieces.edges
        piece, share, inside = self._pieces.locate(times)
        left, right = (self._samples.take(piece + k, axis=0, mode="clip") for k in (0, 1))
        if self._hold == "zoh":
            values = np.where((times >= edges[-1] - time_rounding(edges))[:, None], right, left)
        else:
            values = left * (1 - share[:, None]) + right * share[:, None]
            values = np.clip(values, np.minimum(left, right), np.maximum(left, right))
        return np.where(inside[:, None], values, 0.0)

    def _extremes(self, channel: int) -> tuple[Array, Array]:
        """Times and values among which are a channel's least and greatest."""
        if self._samples is None:
            return self._pieces.turning_points(channel)
        return self._pieces.edges[: len(self._samples)], self._samples[:, channel]

    def sample(self, timepts: ArrayLike) -> xr.DataArray:
        """The values at these times, with dimensions (t, channel)."""
        times = checks.real_array(timepts, "timepts").ravel()
        return xr.DataArray(
            self._values(times),
            dims=("t", "channel"),
            coords={"t": times, "channel": list(self._channels)},
            name="inputs",
            attrs={"hold": self._hold} if self._hold else {},
        )

    def resample(self, dt: float, hold: str | None = None) -> "InputSignal":
        """The input through its own samples at every `dt`, which is what an export holds.

        `hold` is by default the input's own, and "foh" for a smooth one.
        """
        first, last = self._pieces.edges[[0, -1]]
        count = checks.whole_steps(last - first, checks.positive(dt, "dt"), "The input's span")
        checks.fits_in_memory(16 * count * len(self._channels), f"{count:,} samples", "Raise dt.")
        times = np.linspace(first, last, count + 1)
        hold = checks.choice(hold or self._hold or "foh", "hold", HOLDS)
        return self._held(times, self._values(times), hold, self._channels)

    def to_ppoly(self) -> PPoly:
        """The input as a SciPy `PPoly`, whose values have shape (len(t), inputs) on the span."""
        pieces, powers = self._pieces, []
        for order in range(pieces.degree + 1):
            at_start = legendre.values(np.zeros(1), pieces.degree)[0]
            powers.append(np.einsum("j,kjc->kc", at_start, pieces.coefficients))
            pieces = Piecewise(pieces.edges, pieces.derivative().coefficients / (order + 1))
        return PPoly(np.array(powers[::-1]), self.breakpoints, extrapolate=False)

    def to_csv(self, path: str | PathLike[str], dt: float | None = None) -> None:
        """Write a header and one row per sample, time first. A smooth input needs `dt`."""
        write_csv(path, self._export(dt))

    def to_mat(self, path: str | PathLike[str], dt: float | None = None) -> None:
        """Write `t` and `u` as MATLAB's `lsim` takes them. A smooth input needs `dt`."""
        write_mat(path, self._export(dt))

    def to_shape(
        self, path: str | PathLike[str], *, title: str | None = None, peak: float | None = None
    ) -> None:
        """Write two channels, held ("zoh") for equal steps, as a Bruker JCAMP-DX shape.

        Parameters
        ----------
        path : str or path-like
        title : str, optional
            By default the file's name.
        peak : float, optional
            The amplitude that 100 % stands for. By default the largest √(ux² + uy²).
        """
        peak = None if peak is None else checks.positive(peak, "peak")
        write_shape(path, self.sample(self.breakpoints), title, peak)

    def _export(self, dt: float | None) -> xr.DataArray:
        if dt is None and self._hold is None:
            raise ValueError(
                "This input is smooth and has no samples of its own. Pass dt= and verify "
                "input.resample(dt), or design with dt= so that the samples are what was verified."
            )
        held = self if dt is None else self.resample(dt)
        return held.sample(held.breakpoints)

    def plot(self, channels: Sequence[str] | None = None, *, ax: Any = None) -> ct.ControlPlot:
        """Draw the input over time, all chosen channels in one axes."""
        return plots.inputs(self._outline(), channels, ax)

    def _outline(self) -> xr.DataArray:
        """Samples that give the input's shape when joined as its hold says."""
        edges = self._pieces.edges
        if self._hold is None:
            fine = time_grid.cells(edges, (edges[-1] - edges[0]) / 400, least=8)
            edges = np.append(fine[:, 0], edges[-1])
        return self.sample(edges)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        edges = self._pieces.edges
        return "Input signal", [
            ("channels", abridged(self._channels)),
            ("span", f"{edges[0]:g} to {edges[-1]:g}"),
            ("form", self._form()),
            ("energy", f"{self.energy:.5g}"),
            ("peak", f"{self.peak:.5g}"),
        ]

    def _form(self) -> str:
        count = len(self._pieces.edges) - 1
        if self._hold is None:
            return f"smooth, {count} polynomial piece{'s' * (count > 1)}"
        return f"{count} step{'s' * (count > 1)}, {self._hold}"
