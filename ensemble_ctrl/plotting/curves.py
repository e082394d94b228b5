"""Plots of the datasets that methods and studies return."""

from typing import Any

import control as ct
import xarray as xr
from matplotlib.ticker import MaxNLocator

from . import canvas


def history(course: xr.Dataset, ax: Any) -> ct.ControlPlot:
    axes = canvas.get_axes(ax, 1)
    course = course.isel(tau=slice(1, None)) if course.sizes["tau"] > 1 else course
    for k, name in enumerate(("residual", "disagreement")):
        # Agents that have met differ by rounding, which would only stretch the axis.
        shown = (
            course[name].where(course[name] > 1e-14 * course["energy"] ** 0.5)
            if k
            else course[name]
        )
        label = name if shown.notnull().any() else f"{name}: none"
        axes[0, 0].plot(course["tau"], shown, label=label, **canvas.line_style(k))
    axes[0, 0].set(xscale="log", yscale="log", xlabel="flow time")
    axes[0, 0].legend(fontsize="small")
    return canvas.finish(axes)


def plot_tradeoff(curve: xr.Dataset, *, ax: Any = None) -> ct.ControlPlot:
    """Draw what `tradeoff` returns: the least worst-case error against energy."""
    _require(curve, "error", "tradeoff")
    axes = canvas.get_axes(ax, 1)
    axes[0, 0].loglog(
        curve["energy"], curve["error"], marker="o", **canvas.line_style(len(axes[0, 0].lines))
    )
    axes[0, 0].set(xlabel="energy", ylabel="least worst-case error")
    return canvas.finish(axes)


def plot_convergence(study: xr.Dataset, *, ax: Any = None) -> ct.ControlPlot:
    """Draw what `convergence_study` returns: the errors of input and state, with their bounds."""
    _require(study, "input_bound", "convergence_study")
    axes = canvas.get_axes(ax, 1, 2)
    for each, kind in zip(axes.flat, ("input", "state"), strict=True):
        curves = {
            "measured": f"{kind}_error",
            "bound": f"{kind}_bound",
            "published formula": f"published_{kind}_error",
        }
        for k, (label, name) in enumerate(curves.items()):
            if name in study:
                each.semilogy(
                    study["moments"],
                    study[name],
                    marker="." if k else "o",
                    label=label,
                    **canvas.line_style(k),
                )
        each.set(xlabel="moments", ylabel=f"{kind} error")
        each.xaxis.set_major_locator(MaxNLocator(integer=True))
        each.legend(fontsize="small")
    return canvas.finish(axes)


def _require(dataset: Any, variable: str, maker: str) -> None:
    if not isinstance(dataset, xr.Dataset) or variable not in dataset:
        raise TypeError(f"This plot takes the dataset that {maker} returns.")
