"""The netCDF container of a saved design: versioned, checksummed, and written atomically."""

import hashlib
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from .._version import __version__
from .atomic import atomic_path

FORMAT = "ensemble_ctrl design"
FORMAT_VERSION = 1


def write(path: str | PathLike[str], tree: xr.DataTree) -> None:
    tree.attrs |= {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
    }
    tree.attrs["input_sha256"] = _digest(tree)
    # A checksum on each array turns a flipped bit into an error rather than a wrong number.
    encoding = {
        node.path: {
            name: {"fletcher32": True}
            for name, array in node.to_dataset(inherit=False).variables.items()
            if array.dtype.kind == "f" and array.ndim and array.size
        }
        for node in tree.subtree
    }
    with atomic_path(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def read(path: str | PathLike[str]) -> xr.DataTree:
    with Path(path).open("rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
                attrs = tree.attrs
                known = str(attrs.get("format")) == FORMAT and np.array_equal(
                    attrs.get("format_version", 0), FORMAT_VERSION
                )
                if known:
                    tree.load()
        except Exception as error:  # HDF5 reports damage through many kinds of error
            raise damaged(path, error) from error
    version = attrs.get("format_version")
    if (
        not known
        and str(attrs.get("format")) == FORMAT
        and isinstance(version, int | np.integer)
        and version > FORMAT_VERSION
    ):
        raise ValueError(
            f"{path} has format version {version}, from ensemble_ctrl "
            f"{attrs.get('package_version')}; this is {__version__}, which reads up to version "
            f"{FORMAT_VERSION}. Upgrade ensemble_ctrl."
        )
    if not known:
        raise ValueError(
            f"{path} is a netCDF file, but not a design written by Design.save. Open it with "
            "xarray."
        )
    if "input" not in tree.children or attrs.get("input_sha256") != _digest(tree):
        raise damaged(path, "its input is not the one that was verified")
    return tree


def damaged(path: str | PathLike[str], cause: object) -> ValueError:
    return ValueError(
        f"{path} is not a design file, or is truncated or damaged ({cause}). Use a file written by "
        "Design.save, or restore this one from a copy."
    )


def _digest(tree: xr.DataTree) -> str:
    arrays = tree["input"].dataset
    digest = hashlib.sha256()
    for name in ("breakpoints", "samples", "coefficients"):
        if name in arrays:
            digest.update(np.ascontiguousarray(arrays[name].values, dtype="<f8").tobytes())
    return digest.hexdigest()
