"""The trajectories of a family, labelled."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.animation import FuncAnimation

from ..families.parameters import Parameters
from ..numerics.arrays import Array
from ..plotting import animation, signals
from ..support import checks
from ..support.summary import Summarised, abridged


class Response(Summarised):
    """What `simulate` returns."""

    def __init__(
        self,
        parameters: Parameters,
        points: Array,
        inputs: xr.DataArray,
        states: xr.DataArray,
        outputs: Callable[[], xr.DataArray],
    ) -> None:
        self._parameters, self._points = parameters, points
        self._inputs, self._states, self._outputs = inputs, states, outputs

    @property
    def inputs(self) -> xr.DataArray:
        """The input, with dimensions (t, channel)."""
        return self._inputs

    @property
    def states(self) -> xr.DataArray:
        """The states, with dimensions (theta, t, channel)."""
        return self._states

    @cached_property
    def outputs(self) -> xr.DataArray:
        """The outputs, with dimensions (theta, t, channel), computed on first use."""
        return self._outputs()

    def sel(
        self, theta: Any = None, *, method: str | None = None, **named: float
    ) -> ct.TimeResponseData:
        """One member's response as the toolbox's object.

        Parameters
        ----------
        theta : float, int or tuple
            The parameter's value. With several parameters: the member's number, or their values.
        method : {None, "nearest"}
            With "nearest", take the closest member that was simulated.
        **named : float
            The parameters' values by name, instead of `theta`.
        """
        index = self._index(theta, named, method)
        states, outputs = self.states[index], self.outputs[index]
        return ct.TimeResponseData(
            self.inputs["t"].values,
            *(part.values.T for part in (outputs, states, self.inputs)),
            output_labels=outputs["channel"].values.tolist(),
            state_labels=states["channel"].values.tolist(),
            input_labels=self.inputs["channel"].values.tolist(),
            params=self._parameters.named(self._points[index]),
            title=f"Response at {self._parameters.describe(self._points[index])}",
            sysname=self._parameters.describe(self._points[index]).replace(".", "_"),
        )

    def _index(self, theta: Any, named: dict[str, float], method: str | None) -> int:
        box, points = self._parameters, self._points
        if method is not None:
            checks.choice(method, "method", ("nearest",))
        if len(box) > 1 and not named and isinstance(theta, int | np.integer):
            if not 0 <= theta < len(points):
                raise ValueError(f"theta counts members from 0 to {len(points) - 1}, not {theta}.")
            return int(theta)
        if named and theta is not None:
            named = named | {"theta": theta}
        wanted = Parameters(box.names, box.low, box.high).points(named or theta, "theta")
        if len(wanted) != 1:
            raise ValueError(
                "sel gives one member; for several use response.states.sel(theta=...)."
            )
        widths = np.where(box.high > box.low, box.high - box.low, 1)
        distances = np.linalg.norm((points - wanted) / widths, axis=1)
        if method is None and distances.min() > 1e-9:
            raise ValueError(
                f"{box.describe(wanted[0])} was not simulated; the closest is "
                f'{box.describe(points[distances.argmin()])}. Pass method="nearest", or list the '
                "value in simulate(theta=...)."
            )
        return int(distances.argmin())

    def to_datatree(self) -> xr.DataTree:
        """The groups inputs, states and outputs, each with a variable of its own name."""
        parts = (self.inputs, self.states, self.outputs)
        return xr.DataTree.from_dict({str(part.name): part.to_dataset() for part in parts})

    def to_pandas(self) -> pd.DataFrame:
        """A row per (theta, t), and a column per (kind of signal, channel)."""
        count, times = len(self._points), self.inputs.sizes["t"]
        parts = {
            "inputs": (np.tile(self.inputs.values, (count, 1)), self.inputs["channel"].values),
            "states": (self.states.values, self.states["channel"].values),
            "outputs": (self.outputs.values, self.outputs["channel"].values),
        }
        if len(self._parameters) > 1:
            parts["parameters"] = (
                np.repeat(self._points, times, axis=0),
                np.array(self._parameters.names),
            )
        index = pd.MultiIndex.from_product([self.states.indexes[name] for name in ("theta", "t")])
        frames = {
            kind: pd.DataFrame(values.reshape(len(index), -1), index, names)
            for kind, (values, names) in parts.items()
        }
        return pd.concat(frames, axis=1, names=["kind", "channel"])

    def plot(
        self, channels: Sequence[str] | None = None, *, on: str = "states", ax: Any = None
    ) -> ct.ControlPlot:
        """Draw the "states" or "outputs" over time, an axes per channel, coloured by parameter."""
        return signals.trajectories(self._paths(on), channels, ax)

    def animate(
        self, channels: Sequence[str] | None = None, *, on: str = "states", ax: Any = None
    ) -> FuncAnimation:
        """The family in motion: in the plane of two channels, or one channel over the parameter."""
        return animation.motion(self._paths(on), None, channels, ax)

    def _paths(self, on: str) -> xr.DataArray:
        checks.choice(on, "on", ("states", "outputs"))
        return self.states if on == "states" else self.outputs

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        t = self.inputs["t"].values
        return "Family response", [
            ("members", f"{len(self._points):,} over {', '.join(self._parameters.names)}"),
            ("times", f"{len(t):,} from {t[0]:g} to {t[-1]:g}"),
            ("states", abridged(tuple(self.states["channel"].values))),
        ]
