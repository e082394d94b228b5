import ast
import os
import subprocess
import sys
import types
import zipfile
from pathlib import Path

import ensemble_ctrl as ec

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "numerics": set(),
    "plotting": set(),
    "files": {"_version"},
    "model": {"numerics", "plotting", "files"},
    "verification": {"numerics", "plotting", "model"},
    "analysis": {"numerics", "model"},
    "methods": {"numerics", "plotting", "files", "model", "verification", "analysis"},
}


def test_imports_run_one_way():
    for file in (ROOT / "ensemble_ctrl").glob("*/*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                assert node.module.split(".")[0] in MAY_IMPORT[file.parent.name], file
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                assert not node.module.startswith("ensemble_ctrl"), file


def test_nothing_is_public_by_accident():
    visible = {
        name
        for name, value in vars(ec).items()
        if not name.startswith("_") and not isinstance(value, types.ModuleType)
    }
    assert visible == set(ec.__all__) - {"__version__"}


def test_a_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
    assert (tmp_path / "ensemble_ctrl" / "py.typed").exists()
    script = (ROOT / "examples" / "crane.py").read_text() + "print(ec.__file__)"
    run = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "agg"},
        check=True,
        capture_output=True,
        text=True,
    )
    assert "passed, tolerance 0.001" in run.stdout
    assert str(tmp_path.resolve()) in run.stdout
