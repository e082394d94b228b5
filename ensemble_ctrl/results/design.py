"""What every method returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import control as ct
import xarray as xr
from matplotlib.animation import FuncAnimation

from ..numerics.arrays import Array
from ..plotting import animation, curves, overview
from ..problems.limits import Limits
from ..problems.problem import SteeringProblem
from ..signals.input_signal import InputSignal
from ..support.summary import Summarised
from ..verification.report import Report
from ..verification.simulate import default_times, respond
from ..verification.simulator import Simulator

PLOTTED_MEMBERS = 25
ANIMATED_MEMBERS = 200


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Summarised):
    """An input for a whole family, with the evidence for it.

    Attributes
    ----------
    input : InputSignal
    problem : SteeringProblem or None
        None for a design loaded from a file, which holds no model.
    report : Report
        The verification of `input`.
    method : str
        What found the input.
    horizon, dwell : float
        Those of the problem.
    weights : xarray.DataArray
        Those of the problem, by channel; the attribute ``on`` says whether states or outputs.
    limits : Limits or None
    lower_bound : float
        An error that no input on the same grid and within the same limits can beat. It is 0 where
        nothing more is proven, as when the limits do not bound the input's size.
    moments : array or None
        The parameter values at which the method imposed the target.
    moment_error : float or None
        For `collocate` and `consensus`: the largest error at the moments.
    rms_error : float or None
        For `steer_mean`: the root of the mean squared error.
    agents : tuple of InputSignal
        For `consensus`: each agent's input.
    history : xarray.Dataset or None
        For `consensus`: ``residual``, ``disagreement`` and ``energy`` over the flow time ``tau``.
    """

    input: InputSignal
    problem: SteeringProblem | None
    report: Report
    method: str
    horizon: float
    dwell: float
    weights: xr.DataArray
    limits: Limits | None = None
    lower_bound: float = 0.0
    moments: Array | None = None
    moment_error: float | None = None
    rms_error: float | None = None
    agents: tuple[InputSignal, ...] = ()
    history: xr.Dataset | None = None

    @property
    def error(self) -> float:
        """The simulated error of the worst member."""
        return self.report.error

    @property
    def worst(self) -> dict[str, float]:
        """The parameters of the worst member."""
        return dict(self.report.worst)

    @property
    def energy(self) -> float:
        """The integral of ‖u‖² over time."""
        return self.input.energy

    def save(self, path: str | PathLike[str]) -> None:
        """Write all but the model to a netCDF file for `load`. A failure changes nothing."""
        from .storage import save

        save(self, path)

    def plot(self, channels: Sequence[str] | None = None, *, ax: Any = None) -> ct.ControlPlot:
        """Draw the input, the error over the parameters, and the paths of some channels.

        `ax` takes an axes for the input, one for the error, and one for each channel.
        """
        paths = None if self.problem is None else self._paths(PLOTTED_MEMBERS)[0]
        report = self.report
        return overview.design(
            self.input._outline(), report.errors, report.tol, self.moments, paths, channels, ax
        )

    def plot_history(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw a consensus flow's residual and disagreement against flow time."""
        if self.history is None:
            raise ValueError(
                f"Only a design by consensus has a history; this one is by {self.method}."
            )
        return curves.history(self.history, ax)

    def animate(self, channels: Sequence[str] | None = None, *, ax: Any = None) -> FuncAnimation:
        """The family on its way to the target, in the plane of two channels or one over theta."""
        return animation.motion(*self._paths(ANIMATED_MEMBERS), channels, ax)

    def _paths(self, members: int) -> tuple[xr.DataArray, xr.DataArray]:
        """The targeted signals of about so many members, and their targets."""
        problem = self.problem
        if problem is None:
            raise ValueError("A loaded design has no model. Use simulate(family, design.input).")
        simulator = Simulator(problem.family, problem._start)
        points = problem.family._parameters.sample(members, "uniform")
        times = default_times(simulator, self.input, problem._end)
        paths = respond(simulator, self.input, times, points)._signals(problem.on)
        return paths, paths.isel(t=0, drop=True).copy(data=problem._target(points))

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        figures = {
            "lower bound": self.lower_bound or None,
            "at the moments": self.moment_error,
            "rms error": self.rms_error,
            "energy": self.energy,
            "peak input": self.input.peak,
        }
        first, *others = self.report._summary()[1]
        dwell = f", then held for {self.dwell:g}" if self.dwell else ""
        return f"Design by {self.method}", [
            first,
            *((label, f"{value:.4g}") for label, value in figures.items() if value is not None),
            ("horizon", f"{self.horizon:.6g}{dwell}"),
            ("input", self.input._form()),
            *others,
        ]


def new_design(
    problem: SteeringProblem,
    u: InputSignal,
    report: Report,
    method: str,
    points: Array | None,
    **more: Any,
) -> Design:
    return Design(
        input=u,
        problem=problem,
        report=report,
        method=method,
        horizon=problem.horizon,
        dwell=problem.dwell,
        weights=xr.DataArray(
            problem.weights,
            {"channel": list(problem._channels)},
            "channel",
            "weights",
            {"on": problem.on},
        ),
        moments=points[:, 0] if points is not None and points.shape[1] == 1 else points,
        **more,
    )


class UnreachableError(RuntimeError):
    """No input was found that meets the tolerance.

    Attributes
    ----------
    best : Design
        The closest design found.
    """

    def __init__(self, message: str, best: Design) -> None:
        super().__init__(message)
        self.best = best

    def __reduce__(self) -> tuple[Any, ...]:
        # Worker processes send exceptions back by pickling them.
        return type(self), (str(self), self.best)
