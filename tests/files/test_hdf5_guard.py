"""An unsealed file opens wherever the package runs."""

import os
import sys
from pathlib import Path

import pytest

from ensemble_ctrl.files import hdf5_guard

UNSEALED = (Path(__file__).parents[1] / "results" / "crane_version_1.nc").read_bytes()


@pytest.mark.skipif(os.name != "posix", reason="needs a shell script as the application")
@pytest.mark.parametrize(("name", "started"), [("application", False), ("python-broken", True)])
def test_an_executable_that_is_no_python_says_nothing_about_the_file(
    name, started, tmp_path, monkeypatch
):
    executable = tmp_path / name
    executable.write_text(f"#!/bin/sh\ntouch '{tmp_path}/started'\nexit 2\n")
    executable.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(executable))
    assert hdf5_guard.safe_to_open(UNSEALED)
    assert (tmp_path / "started").exists() == started
