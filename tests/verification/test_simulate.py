import pickle
import tracemalloc

import control as ct
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ensemble_ctrl as ec
import plants
import reference

CRANE = plants.crane_problem().family
SPINS = ec.Ensemble(plants.oscillator, (0, 1), inputs=["a", "b"])


@given(st.integers(0, 10**6), st.sampled_from(["foh", "zoh"]))
def test_any_times_and_any_samples_agree_with_an_integrator(seed, hold):
    random = np.random.default_rng(seed)
    u = ec.InputSignal.from_samples(np.sort(random.uniform(0, 4, 6)), random.normal(size=6), hold)
    times, start = np.sort(random.uniform(0.1, 6, 3)), random.normal(size=4)
    states = ec.simulate(CRANE, u, timepts=times, theta=[2, 7], initial_state=start).states
    for t in times:
        np.testing.assert_allclose(
            states.sel(t=t), reference.final_states(plants.crane, [2, 7], u, start, t), atol=1e-10
        )


def test_a_function_is_followed_between_the_times():
    states = ec.simulate(
        ec.Ensemble(plants.lag, (-1, 0)), lambda t: np.cos(9 * t), timepts=[0, 5], theta=[0]
    ).states
    assert states.values.ravel()[-1] == pytest.approx(np.sin(45) / 9, abs=1e-12)


def test_input_channels_are_matched_by_name():
    u = ec.InputSignal.from_samples([0, 1], [[5, 5], [2, 2]], channels=["b", "a"])
    for given_as in (u, u.sample([0, 1])):
        np.testing.assert_allclose(
            ec.simulate(SPINS, given_as, timepts=[1], theta=0).states[0, 0], [2, 5]
        )


@pytest.mark.parametrize("dt", [0.1, True])
def test_discrete_time_agrees_with_the_toolbox_past_the_end_too(dt):
    def plant(pole):
        return ct.ss([[pole, 1], [0, 0.5]], [0, 1], [1, 0], 2, dt)

    t, samples = np.arange(12) * float(dt), np.append(np.arange(1.0, 8), np.zeros(5))
    for hold in ("zoh", "foh"):
        u = ec.InputSignal.from_samples(t[:7], samples[:7], hold)
        ours = ec.simulate(ec.Ensemble(plant, (-1, 1)), u, timepts=t, theta=[0.9]).outputs
        np.testing.assert_allclose(
            ours.values.ravel(), ct.forced_response(plant(0.9), t, samples).outputs
        )


def test_several_parameters_are_coordinates_along_theta():
    family = ec.Ensemble(lambda theta, t: (theta, t), {"theta": (-2, -1), "t": (1, 3)})
    response = ec.simulate(
        family, lambda t: 1, timepts=[0, 1], theta={"theta": [-2, -1], "t": [1, 3]}
    )
    assert response.states["t_"].values.tolist() == [1, 3, 1, 3]
    for member in (response.sel(theta=3), response.sel(theta=(-1, 3))):
        assert member.outputs[-1] == pytest.approx(-3 * np.expm1(-1))
    assert response.to_pandas().loc[(3, 1.0), ("parameters", "t")] == 3


def test_a_response_converts_without_losing_labels():
    response = ec.simulate(CRANE, np.sin, timepts=np.linspace(0, 2, 5), theta=[2, 3])
    angle = response.states.sel(theta=3, channel="angle").values
    np.testing.assert_array_equal(response.sel(length=3).states["angle"], angle)
    np.testing.assert_array_equal(response.to_pandas().loc[3.0, ("states", "angle")], angle)
    assert response.to_datatree()["states"]["states"].equals(response.states)
    assert response.sel(2.9, method="nearest").params == {"length": 3}
    with pytest.raises(ValueError, match="closest is length = 3"):
        response.sel(2.9)


def test_the_plant_is_asked_once_per_member():
    asked = []
    family = ec.Ensemble(lambda length: asked.append(length) or plants.crane(length), (2, 8))
    asked.clear()
    assert ec.simulate(family, np.sin, timepts=[0, 1], theta=[3, 4]).outputs.shape == (2, 2, 4)
    assert asked == [3, 4]


def test_final_states_need_no_memory_for_the_times_between():
    t, family = np.linspace(0, 1, 20_001), ec.Ensemble.polynomial([(0, 1), (1, 0)], (-2, -1))
    tracemalloc.start()
    ends = ec.simulate(
        family,
        ec.InputSignal.from_samples(t, t * 0 + 1),
        timepts=[1],
        theta=np.linspace(-2, -1, 20_000),
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(
        ends.states.values.ravel(), np.expm1(ends.states.theta) / ends.states.theta, rtol=1e-10
    )
    assert peak < 0.05 * 8 * 20_000**2


@pytest.mark.parametrize(
    ("u", "options", "words"),
    [
        (np.sin, {}, "pass timepts"),
        (lambda t: [t, t], {"timepts": [1]}, r"u\(t\) has shape"),
        (np.sin, {"timepts": [1, 0]}, "must increase"),
        (np.sin, {"timepts": [-1, 1]}, "starts at t = 0"),
        (ec.InputSignal.from_samples([-1, 1], [0, 0]), {}, "Shift its times"),
        (ec.InputSignal.from_samples([0, 1], np.ones((2, 2))), {}, "2 channel"),
        (np.sin, {"timepts": [1], "nonlinear": True}, "from_nlsys"),
        (
            ec.InputSignal.from_samples([0, 1], [0, 0]),
            {"timepts": np.arange(1e6), "theta": np.full(10**6, 2)},
            "limit is .* GB.*chunks=",
        ),
    ],
)
def test_a_bad_request_names_its_cause(u, options, words):
    with pytest.raises(ValueError, match=words):
        ec.simulate(CRANE, u, **options)


def test_overflow_names_the_member():
    with pytest.raises(ValueError, match="overflows at theta = 90"):
        ec.simulate(ec.Ensemble(plants.lag, (0, 90)), np.sin, timepts=[10], theta=[0, 90])


@pytest.mark.parametrize("chunks", [None, 2])
def test_a_response_pickles_though_its_plant_is_a_lambda(chunks):
    family = ec.Ensemble(lambda p: (-p, 1, 3, 0), (1, 2))
    u = ec.InputSignal.from_samples([0, 1], [1, 1])
    response = ec.simulate(family, u, timepts=[1], theta=[1, 1.5, 2], chunks=chunks)
    copied = pickle.loads(pickle.dumps(response))
    poles = np.array([1, 1.5, 2])
    np.testing.assert_allclose(copied.outputs[:, 0, 0], -3 * np.expm1(-poles) / poles)
    xr.testing.assert_identical(copied.states, response.states)
    assert copied.sel(theta=2).outputs == pytest.approx(-1.5 * np.expm1(-2))


@pytest.mark.parametrize(
    "request_",
    [
        {"timepts": range(10**11)},
        {"timepts": np.broadcast_to(1.0, 10**11)},
        {"timepts": range(300_000), "theta": [0.15] * 300_000},
        {},
        {"chunks": 1},
    ],
)
def test_too_long_a_run_is_refused_before_it_is_built(request_):
    family = ec.Ensemble(lambda p: (p, 1), (0.1, 0.2), dt=1)
    u = ec.InputSignal.from_samples([0, 1e11], [1], hold="zoh")
    with pytest.raises(ValueError, match="GB of memory"):
        ec.simulate(family, u, **request_)


def test_names_stay_text_in_a_member_s_plot_and_in_a_tree(tmp_path):
    names = {"states": ["$x_$"], "inputs": ["$u_$"], "outputs": ["$y_$"]}
    family = ec.Ensemble(lambda p, q: (-p, q), {"$a_$": (1, 2), "k/m": (1, 2)}, **names)
    response = ec.simulate(family, ec.InputSignal.from_samples([0, 1], [1, 1]), timepts=[0, 1])
    member = response.sel(0)
    member.plot(plot_inputs=True).figure.canvas.draw()
    assert member.output_labels == ["$y_$"]
    response.to_datatree().to_netcdf(tmp_path / "response.nc")
    with xr.open_datatree(tmp_path / "response.nc") as tree:
        np.testing.assert_array_equal(tree["states"]["k_m"], response.states["k/m"])
