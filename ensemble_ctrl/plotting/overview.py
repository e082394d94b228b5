"""One figure for a design, for several side by side, and for a shaper."""

from collections.abc import Callable, Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from . import canvas, outcome, signals

# The label and the style of each table of a move.
WANTED = {"track": ("path", "k--"), "via": ("point", "kx"), "target": ("target", "kx")}
LAST_RUN: dict[str, Any] = {"color": "0.55", "linewidth": 1.2, "zorder": 1.5}
# A limit stays in view if it comes within this many times the height of what else is drawn.
LIMIT_IN_VIEW = 1.0

# From "inputs" or "paths" and a channel's name to its limits, each as times (T,) and values (T,).
Outlines = Callable[[str, str], list[tuple[np.ndarray, np.ndarray]]]


def design(
    u: xr.DataArray,
    error: xr.DataArray,
    tol: float | None,
    moments: np.ndarray | None,
    paths: xr.DataArray | None,
    move: xr.Dataset | None,
    last_input: xr.DataArray | None,
    record: xr.DataArray | None,
    worst_time: float | None,
    limits: Outlines,
    limited: list[str],
    channels: Sequence[str] | None,
    ax: Any,
) -> ct.ControlPlot:
    most = canvas.MOST_CHANNELS if ax is None else max(np.size(ax) - 2, 0)
    names = [] if paths is None else _shown(paths, move, limited, channels, most)
    move, runs = move or xr.Dataset(), _by_channel(record)
    misses = {} if ax is not None or paths is None else _misses(paths, names, move, runs)
    if ax is not None or not names:
        axes = canvas.get_axes(ax, 1, 2 + len(names))
    else:
        axes = _two_columns(len(names) + len(misses))
    first, second, *others = axes.flat
    _draw_inputs(first, u, last_input, limits)
    outcome.draw_errors(second, error, tol, moments)
    if paths is not None and names:
        shown = [paths.sel(channel=names), *(predicted for predicted, _ in misses.values())]
        signals.draw_trajectories(others, xr.concat(shown, "channel"), [*names, *misses])
        canvas.note_choice(others[0], paths, names, channels)
        for panel, name in zip(others, names, strict=False):
            _draw_move(panel, name, move, runs.get(name), worst_time, limits)
        for panel, (_, run) in zip(others[len(names) :], misses.values(), strict=True):
            _draw_run(panel, run)
    return canvas.finish(axes)


def _two_columns(rows: int) -> np.ndarray:
    """Axes (1, 2 + rows) in a new figure: two on the left, and `rows` on the right."""
    figure = plt.figure(figsize=(10.5, max(5.6, 1.1 * rows)), layout="constrained")
    halves = figure.add_gridspec(1, 2)
    left = halves[0].subgridspec(2, 1).subplots()
    right = halves[1].subgridspec(rows, 1).subplots(sharex=True)
    return np.append(np.array(left), np.array(right))[None]


def _draw_inputs(
    panel: Axes, u: xr.DataArray, last_input: xr.DataArray | None, limits: Outlines
) -> None:
    drawn = signals.draw_input(panel, u, None)
    own, more = panel.lines[: len(drawn)], {}
    if last_input is not None:
        for name in drawn:
            more["last run"] = signals.input_line(panel, last_input, name, **LAST_RUN)
    if line := _draw_limits(panel, [side for name in drawn for side in limits("inputs", name)]):
        more["limit"] = line
    if more:
        canvas.legend(panel, [*own, *more.values()], [*drawn, *more])


def _by_channel(record: xr.DataArray | None) -> dict[str, xr.DataArray]:
    if record is None:
        return {}
    names = record["channel"].values.tolist()
    return {name: record.sel(channel=name, drop=True).dropna("t") for name in names}


def _misses(
    paths: xr.DataArray, names: list[str], move: xr.Dataset, runs: dict[str, xr.DataArray]
) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    """By label: the predicted and the recorded miss of each path that all members share.

    Beside the path itself, neither would show.
    """
    found = {}
    for name in names if "track" in move and "member" not in move["track"].dims else []:
        if name in runs and name in move["track_channel"]:
            sides = move["track"].sel(track_channel=name, drop=True).rename(track_time="t")
            label = f"miss of {name}"
            predicted = _beyond(paths.sel(channel=[name]).assign_coords(channel=[label]), sides)
            found[label] = predicted, _beyond(runs[name], sides)
    return found


def _beyond(values: xr.DataArray, sides: xr.DataArray) -> xr.DataArray:
    """The distance from a path or a corridor, which keeps its last value."""
    t = values["t"]
    low, high = (
        t.copy(data=np.interp(t, sides["t"], sides.isel(side=k, missing_dims="ignore")))
        for k in (0, -1)
    )
    return values - np.fmin(np.fmax(values, low), high)


def _draw_run(axes: Axes, run: xr.DataArray) -> Line2D:
    marker = "o" if run.sizes["t"] == 1 else None
    return axes.plot(run["t"], run.transpose("t", ...), marker=marker, **LAST_RUN)[0]


def _shown(
    paths: xr.DataArray,
    move: xr.Dataset | None,
    limited: list[str],
    channels: Sequence[str] | None,
    most: int,
) -> list[str]:
    """The channels asked for; by default those of which something is asked come first."""
    names = canvas.chosen(paths, channels, most)
    if channels is not None:
        return names
    labels = [move[f"{kind}_channel"] for kind in WANTED if kind in move] if move else []
    named = [name for each in labels for name in each.values.tolist()]
    unseen = [name for name in limited if name in paths["channel"] and name not in names]
    seen = sorted(names, key=lambda name: bool(unseen) and name not in limited)
    return list(dict.fromkeys(named + unseen + seen))[:most]


def _draw_limits(axes: Axes, sides: list[tuple[np.ndarray, np.ndarray]]) -> Line2D | None:
    """Draw bounds over time, without letting a distant one flatten the signals."""
    if not sides:
        return None
    bottom, top = axes.get_ylim()
    for times, values in sides:
        (line,) = axes.plot(times, values, color=canvas.VERMILION, linestyle="--", linewidth=1)
    every, room = np.concatenate([values for _, values in sides]), top - bottom
    near = every[np.abs(every - np.clip(every, bottom, top)) <= LIMIT_IN_VIEW * room]
    axes.set_ylim(
        near.min(initial=bottom + room / 20) - room / 20,
        near.max(initial=top - room / 20) + room / 20,
    )
    return line


def _draw_move(
    axes: Axes,
    name: str,
    move: xr.Dataset,
    run: xr.DataArray | None,
    worst_time: float | None,
    limits: Outlines,
) -> None:
    handles: dict[str, Any] = {} if run is None else {"last run": _draw_run(axes, run)}
    for kind, (label, style) in WANTED.items():
        if kind in move and name in move[f"{kind}_channel"]:
            wanted = move[kind].sel({f"{kind}_channel": name}).transpose(f"{kind}_time", ...)
            handles |= _draw_wanted(axes, wanted[f"{kind}_time"].values, wanted, label, style)
    if limit := _draw_limits(axes, limits("paths", name)):
        handles["limit"] = limit
    if worst_time is not None:
        line = axes.axvline(worst_time, color=canvas.VERMILION, linestyle=":", linewidth=1)
        if handles:
            handles["worst miss"] = line
    if handles:
        canvas.legend(axes, list(handles.values()), list(handles))


def _draw_wanted(
    axes: Axes, times: np.ndarray, wanted: xr.DataArray, label: str, style: str
) -> dict[str, Any]:
    """Values or ranges over (time, ...), and their handles for a legend."""
    low, high = (
        wanted.isel(side=k, missing_dims="ignore").values.reshape(len(times), -1) for k in (0, -1)
    )
    wide, handles = (low < high).any(axis=1), {}
    if label == "path" and wide.any():
        handles["corridor"] = axes.plot(times, np.hstack([low, high]), style, linewidth=1)[0]
        outcome.shade(axes, times, low.min(axis=1), high.max(axis=1))
        return handles
    if np.isfinite(low[~wide]).any():
        handles[label] = axes.plot(times[~wide], low[~wide], style, linewidth=1)[0]
    # Each marker points into its range.
    for side, marker in ((low[wide], "k^"), (high[wide], "kv")):
        if np.isfinite(side).any():
            handles["range"] = axes.plot(times[wide], side, marker, fillstyle="none")[0]
    return handles


def comparison(
    labels: list[str],
    inputs: list[xr.DataArray],
    errors: list[xr.DataArray],
    channel: str | None,
    ax: Any,
) -> ct.ControlPlot:
    axes = canvas.get_axes(ax, 1, 2)
    left, right = axes.flat
    parameter, lines = canvas.parameter_names(errors[0])[0], []
    shown = [canvas.chosen(u, channel, 1)[0] for u in inputs]
    for k, (u, error, name) in enumerate(zip(inputs, errors, shown, strict=True)):
        lines.append(signals.input_line(left, u, name, **canvas.line_style(k)))
        outcome.error_line(right, error, parameter, marker="osD^vP"[k % 6], **canvas.line_style(k))
    left.set(xlabel="time", ylabel=canvas.text(shown[0]))
    right.set(xlabel=canvas.text(parameter), ylabel="error")
    outcome.error_scale(right, errors)
    canvas.legend(left, lines, labels)
    return canvas.finish(axes)


def shaper(
    times: np.ndarray, amplitudes: np.ndarray, sensitivity: xr.DataArray, tol: float, ax: Any
) -> ct.ControlPlot:
    axes = canvas.get_axes(ax, 1, 2)
    left, right = axes.flat
    left.vlines(times, 0, amplitudes, color=canvas.BLUE)
    left.plot(times, amplitudes, "o", color=canvas.BLUE)
    left.set(xlabel="time", ylabel="amplitude", ylim=(0, None))
    name, *others = canvas.parameter_names(sensitivity)
    outcome.error_line(right, sensitivity, name, color=canvas.BLUE)
    right.axhline(tol, color="black", linestyle="--", linewidth=1, label=f"tolerance: {tol:g}")
    label = "largest " * bool(others) + "residual vibration"
    right.set(xlabel=canvas.text(name), ylabel=label, ylim=(0, 1.25 * tol))
    right.legend(fontsize="small")
    return canvas.finish(axes)
