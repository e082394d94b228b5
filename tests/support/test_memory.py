from types import SimpleNamespace

import control as ct
import pytest

import ensemble_ctrl as ec
import plants
from ensemble_ctrl.support import checks, memory


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/jobs/17/step", "jobs/17/memory.max"),
        ("3:cpu:/other\n4:memory:/jobs/17", "memory/jobs/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_group_above_the_process_counts(membership, file, tmp_path):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456\n")
    assert memory.control_group_limits(tmp_path / "cgroup", tmp_path) == [123456]


@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limit_on_the_process_counts(name, monkeypatch):
    resource = pytest.importorskip("resource")
    checks.fits_in_memory(2e7, "This", "")
    limits = {getattr(resource, name): (10**8, 10**8)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind, (-1, -1)))
    with pytest.raises(ValueError, match="this process may use"):
        checks.fits_in_memory(2e7, "This", "")


def test_the_limit_is_half_of_the_machine_s_memory(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=2000))
    monkeypatch.setattr(memory, "_installed", memory._installed.__wrapped__)
    assert memory.memory_limit() == 1000


def test_an_endless_range_is_refused_by_its_length():
    with pytest.raises(ValueError, match="1,000,000,000,000 values"):
        checks.real_array(range(10**12), "timepts")


SAMPLED = ec.Ensemble(plants.lag, (0.1, 0.2), dt=1)
MAP = ct.nlsys(lambda t, x, u, p: p["k"] * x + u, states=1, inputs=1, params={"k": 0.1}, dt=1)
STEP = ec.InputSignal.from_samples([0, 1], [1, 1])


@pytest.mark.parametrize(
    "call",
    [
        lambda: ec.steer_mean(ec.SteeringProblem(SAMPLED, [1], 9, dwell=1e9), 0.1),
        lambda: ec.steer_mean(plants.crane_problem(dwell=1e9), 0.1),
        lambda: ec.tradeoff(plants.crane_problem(), count=10**9),
        lambda: ec.simulate(ec.Ensemble.nonlinear(MAP, {"k": (0, 0.2)}), STEP, timepts=[1e9]),
    ],
)
def test_an_endless_request_names_its_limit(call):
    with pytest.raises(ValueError, match=r"the limit|at most"):
        call()
