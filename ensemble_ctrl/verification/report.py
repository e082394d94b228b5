"""The evidence for one input."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import xarray as xr

from ..families.parameters import coordinates
from ..numerics.arrays import Array
from ..plotting import outcome
from ..support.summary import Summarised, at
from .margin import Margin

SEARCHES = {
    "adaptive": "adaptive interpolation over the parameters",
    "sampled": "low-discrepancy sampling with local search, which can miss a narrow peak",
    "exhaustive": "every member of the finite family",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report(Summarised):
    """What `verify` found. Every figure comes from simulating the input.

    Attributes
    ----------
    error : float
        The largest error found.
    worst : dict
        The parameters' values there.
    passed : bool or None
        Whether the tolerance and the limits are met; None if there are neither. It is never True
        unless the search converged, and it rests on `bound` where there is one.
    tol : float or None
        The tolerance that was asked for.
    bound : float or None
        For `Ensemble.polynomial`: an upper bound on the error of every member. Otherwise None,
        and `error` is an estimate.
    converged : bool
        Whether the search resolved the family.
    search : {"adaptive", "sampled", "exhaustive"}
        How the worst member was looked for.
    errors : xarray.DataArray
        The error of each simulated member, over theta.
    reached, target : xarray.DataArray
        Where those members are at the horizon, and where they should be, over (theta, channel).
    margins : tuple of Margin
        The closest approach to each limit, worst first.
    model_error : float or None
        Where the search ran a stand-in (a reduced model, a faster integrator): its largest
        difference from the model itself, at the worst members and a few others. `error` is then
        the model's, and `passed` allows for this much more.
    order : int or None
        The number of states of the reduced model, if the search ran one.
    notes : tuple of str
        Anything else that bears on the verdict.
    """

    error: float
    worst: dict[str, float]
    passed: bool | None
    tol: float | None
    bound: float | None
    converged: bool
    search: str
    errors: xr.DataArray
    reached: xr.DataArray
    target: xr.DataArray
    margins: tuple[Margin, ...] = ()
    model_error: float | None = None
    order: int | None = None
    notes: tuple[str, ...] = ()

    @property
    def worst_margin(self) -> Margin | None:
        """The closest approach to any limit; None without limits."""
        return self.margins[0] if self.margins else None

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw the error: over one parameter, as a map over two, or over each of more."""
        return outcome.errors(self.errors, self.tol, None, ax)

    def plot_reached(
        self, channels: Sequence[str] | None = None, *, ax: Any = None
    ) -> ct.ControlPlot:
        """Draw reached against target values over the parameter, an axes per channel."""
        return outcome.reached(self.reached, self.target, channels, ax)

    def plot_phase(
        self, channels: Sequence[str] | None = None, *, ax: Any = None
    ) -> ct.ControlPlot:
        """Draw reached against target values in the plane of two channels."""
        return outcome.phase_plane(self.reached, self.target, channels, ax)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        return "Verification report", report_rows(self)


def report_rows(report: Report) -> list[tuple[str, str]]:
    """The report in words, the worst error first."""
    estimate = report.bound is None and report.search != "exhaustive"
    rows = [
        ("worst error", f"{report.error:.4g} at {at(report.worst)}" + " (an estimate)" * estimate)
    ]
    if report.bound is not None:
        rows.append(("bound", f"{report.bound:.4g}, guaranteed for every member"))
    if report.passed is not None:
        against = ", on the limits alone" if report.tol is None else f", tolerance {report.tol:g}"
        rows.append(("verdict", ("passed" if report.passed else "FAILED") + against))
    state = "" if report.converged else "; did NOT converge"
    rows.append(("search", f"{SEARCHES[report.search]}; {len(report.errors):,} members{state}"))
    if report.model_error is not None:
        stand_in = "the search's simulation"
        if report.order is not None:
            stand_in = f"the reduced model of order {report.order}"
        rows.append(("model error", f"{report.model_error:.2g}, between the model and {stand_in}"))
    rows += [("limit", str(margin)) for margin in report.margins]
    return rows + [("note", note) for note in report.notes]


def member_tables(
    search: str,
    names: tuple[str, ...],
    points: Array,
    channels: list[str],
    errors: Array,
    reached: Array,
    target: Array,
) -> dict[str, Any]:
    """A report's labelled arrays."""
    attrs = {"finite": 1} if search == "exhaustive" else {}  # so that plots do not join the members
    tables = xr.Dataset(
        {
            "error": ("theta", errors, attrs),
            "reached": (("theta", "channel"), reached, attrs),
            "target": (("theta", "channel"), target, attrs),
        },
        coordinates(names, points) | {"channel": channels},
    )
    return {"errors": tables["error"], "reached": tables["reached"], "target": tables["target"]}
