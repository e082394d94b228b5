import os
import sys

import numpy as np
import pytest
import xarray as xr
from dask.distributed import Client, LocalCluster

import ensemble_ctrl as ec

T = np.linspace(0, 2, 21)
U = ec.InputSignal.from_samples(T, np.ones(21))
POLES = np.linspace(-2, -1, 50)
EXACT = np.expm1(np.outer(POLES, T)) / POLES[:, None]


def test_nothing_is_simulated_until_asked_and_then_only_that_chunk():
    asked = []
    family = ec.Ensemble(lambda p: asked.append(p) or (p, 1, 3, 0), (-2, -1))
    asked.clear()
    response = ec.simulate(family, U, timepts=T, theta=POLES, chunks=20)
    assert response.outputs.chunks[0] == (20, 20, 10)
    assert not asked
    np.testing.assert_allclose(response.outputs[-1, :, 0], 3 * EXACT[-1])
    assert len(asked) == 10


def test_a_cluster_streams_to_zarr_though_a_worker_is_lost(tmp_path):
    marker, parent = str(tmp_path / "lost"), os.getpid()

    def lose_a_worker_once(pole):
        if os.getpid() != parent and -1.5 < pole < -1.4 and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return pole

    family = ec.Ensemble(lambda p: (lose_a_worker_once(p), 1), (-2, -1))
    states = ec.simulate(family, U, timepts=T, theta=POLES, chunks=10).states
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        states.to_zarr(tmp_path / "states.zarr", consolidated=False)
    assert os.path.exists(marker)
    np.testing.assert_allclose(
        xr.open_zarr(tmp_path / "states.zarr", consolidated=False)["states"][..., 0],
        EXACT,
        atol=1e-13,
    )


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match=r"ensemble_ctrl\[dask\]"):
        ec.simulate(ec.Ensemble(lambda p: (p, 1), (-2, -1)), U, chunks=10)
