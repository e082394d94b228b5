"""Imports of the packages that come with an extra."""

from importlib import import_module
from typing import Any

PACKAGES = {"dask": "Dask", "fmu": "FMPy", "matlab": "mat-io"}


def import_extra(module: str, extra: str, user: str) -> Any:
    """The module, or an error that says how to install it for `user`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{user} needs {PACKAGES[extra]}, which comes with the extra ensemble_ctrl[{extra}]. "
            f'In the project\'s folder run: pip install ".[{extra}]"'
        ) from error
