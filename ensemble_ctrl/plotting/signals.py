"""Inputs and trajectories over time."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from . import canvas

# More members than this are drawn as their envelope, with this many lines inside it.
MOST_LINES = 30


def inputs(samples: xr.DataArray, channels: Sequence[str] | None, ax: Any) -> ct.ControlPlot:
    axes = canvas.get_axes(ax, 1)
    draw_input(axes[0, 0], samples, channels)
    return canvas.finish(axes)


def draw_input(axes: Axes, samples: xr.DataArray, channels: Sequence[str] | None) -> list[str]:
    """Returns the channels that are drawn."""
    names = canvas.chosen(samples, channels, 7)
    lines = [
        input_line(axes, samples, name, **canvas.line_style(k)) for k, name in enumerate(names)
    ]
    axes.set(xlabel="time", ylabel=canvas.text(names[0]) if len(names) == 1 else "input")
    if len(names) > 1:
        canvas.legend(axes, lines, names)
    canvas.note_choice(axes, samples, names, channels)
    return names


def input_line(axes: Axes, samples: xr.DataArray, name: str, **style: Any) -> Any:
    steps = "steps-post" if samples.attrs.get("hold") == "zoh" else "default"
    return axes.plot(samples["t"], samples.sel(channel=name), drawstyle=steps, **style)[0]


def shown_channels(every: xr.DataArray, channels: Sequence[str] | None, ax: Any) -> list[str]:
    """The channels whose trajectories a plot on `ax` shows."""
    return canvas.chosen(every, channels, canvas.MOST_CHANNELS if ax is None else np.size(ax))


def trajectories(paths: xr.DataArray, among: xr.DataArray | None, ax: Any) -> ct.ControlPlot:
    """All channels of `paths`. A note says so if they are our own choice `among` more."""
    names = paths["channel"].values.tolist()
    axes = canvas.get_axes(ax, len(names), share_time=True)
    draw_trajectories(list(axes.flat), paths, names)
    if among is not None:
        canvas.note_choice(axes.flat[0], among, names, None)
    return canvas.finish(axes)


def draw_trajectories(panels: list[Axes], paths: xr.DataArray, names: list[str]) -> None:
    scale, values, label = canvas.colour_scale(paths)
    ranks = np.linspace(0, len(values) - 1, min(MOST_LINES, len(values))).round().astype(int)
    drawn, t = np.argsort(values, kind="stable")[ranks], paths["t"].values
    for axes, name in zip(panels, names, strict=True):
        channel = paths.sel(channel=name)
        if len(values) > MOST_LINES:
            # One dataset, so that a lazy response is simulated once for both edges.
            edges = xr.Dataset(
                {"low": channel.min("theta"), "high": channel.max("theta")}
            ).compute()
            band = axes.fill_between(t, edges["low"], edges["high"], color="0.82", linewidth=0)
            if axes is panels[0]:
                canvas.legend(axes, [band], [f"range of all {len(values):,} members"])
        for path, value in zip(channel.isel(theta=drawn).values, values[drawn], strict=True):
            axes.plot(
                t,
                path,
                color=scale.to_rgba(value),
                linewidth=0.9,
                marker="." if len(t) < 3 else None,
            )
        axes.set_ylabel(canvas.text(name))
    panels[-1].set_xlabel("time")
    panels[0].figure.colorbar(scale, ax=panels, label=label, aspect=12 + 8 * len(panels))
