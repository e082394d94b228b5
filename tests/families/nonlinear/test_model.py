"""However a model is written, its members get what they would get alone."""

import math
import pickle
import warnings

import control as ct
import numpy as np
import pytest

import ensemble_ctrl as ec
import nonlinear_plants as plants

ONE = ec.InputSignal.from_samples([0, 2], [1, 1])
GAINS = np.linspace(0.5, 2, 9)
BUFFER = np.zeros(1)


def final(family, u=ONE, **more):
    return ec.simulate(family, u, timepts=[2], theta=GAINS, **more).states.values[:, 0]


def scales_input_in_place(t, x, u, p):
    u *= p
    return u - x


def changes_state_in_place(t, x, u, p):
    x -= p * u
    return -x


def changes_parameter_in_place(t, x, u, p):
    p *= u[0]
    p -= x[0]
    return [p]


def reuses_a_buffer(t, x, u, p):
    BUFFER[0] = p * u[0] - x[0]
    return BUFFER


@pytest.mark.filterwarnings("ignore:.*member by member")
@pytest.mark.parametrize(
    "rates",
    [scales_input_in_place, changes_state_in_place, changes_parameter_in_place, reuses_a_buffer],
)
def test_members_share_no_arrays(rates):
    found = final(plants.family(rates, 1, (0.5, 2)))
    np.testing.assert_allclose(found[:, 0], -GAINS * np.expm1(-2), rtol=1e-8)


def test_a_model_in_plain_arithmetic_is_called_on_batches():
    widths = []

    def rates(t, x, u, p):
        widths.append(np.size(x[0]))
        return [u[0] - p * x[0] ** 2, 1]

    family = plants.family(rates, 2, (0.5, 2))
    widths.clear()
    found = ec.simulate(family, ONE, timepts=[2], theta=np.linspace(0.5, 2, 1000)).states.values
    assert len(widths) < 2000
    assert max(widths) > 100
    np.testing.assert_allclose(found[-1, 0], [np.tanh(8**0.5) / 2**0.5, 2], rtol=1e-8)


@pytest.mark.parametrize(
    "square",
    [
        lambda x: math.pow(x[0], 2),
        lambda x: x[0] ** 2 if x[0] > 0 else 0,
        lambda x: np.linalg.norm(x) * x[0],
        lambda x: np.sum(x**2),
    ],
)
def test_any_other_model_is_called_member_by_member_and_told_so_once(square):
    with pytest.warns(UserWarning, match="member by member.*np.where") as said:
        family = plants.family(lambda t, x, u, p: [u[0] - p * square(x)], 1, (0.5, 2))
    assert len(said) == 1
    np.testing.assert_allclose(final(family)[:, 0], np.tanh(2 * GAINS**0.5) / GAINS**0.5, rtol=1e-8)


def test_a_model_that_mixes_members_only_where_no_probe_went_is_caught_on_the_way():
    def rates(t, x, u, p):
        return [p * u[0] + (np.max(x) - x[0]) * (x[0] > 1e5)]

    family = plants.family(rates, 1, (0.5, 2))
    u = ec.InputSignal.from_samples(np.linspace(0, 2, 21), np.full(21, 1e6))
    with pytest.warns(UserWarning, match="mixes the members"):
        found = ec.simulate(family, u, timepts=[2], theta=np.linspace(0.5, 2, 80)).states.values
    np.testing.assert_allclose(found.ravel(), 2e6 * np.linspace(0.5, 2, 80), rtol=1e-9)


def test_a_model_that_branches_on_time_is_still_batched():
    family = plants.family(
        lambda t, x, u, p: [p * u[0] * (math.cos(t) if t < 1.3 else 0)], 1, (0.5, 2)
    )
    np.testing.assert_allclose(final(family)[:, 0], GAINS * np.sin(1.3), rtol=1e-7)


def test_a_module_may_be_a_parameter_and_later_changes_do_not_count():
    params = {"p": 1.0, "lib": np, "rate": np.array([1.0])}
    model = ct.nlsys(
        lambda t, x, u, p: p["p"] * u - p["rate"][0] * p["lib"].abs(x),
        states=1,
        inputs=1,
        params=params,
    )
    family = ec.Ensemble.nonlinear(model, {"p": (0.5, 2)})
    ec.Ensemble.from_nlsys(model, {"p": (0.5, 2)}, operating_point=([0], [0]))
    model.params["rate"][0] = 7
    np.testing.assert_allclose(final(family)[:, 0], -GAINS * np.expm1(-2), rtol=1e-8)


def test_interconnections_are_wired_as_the_toolbox_wires_them():
    arm = ct.nlsys(
        lambda t, x, u, p: plants.pendulum(t, x, u, p["p"]),
        lambda t, x, u, p: x[0],
        states=2,
        inputs="torque",
        outputs="angle",
        params={"p": 1.0},
    )
    limiter = ct.nlsys(
        None,
        lambda t, x, u, p: p["top"] * np.tanh(u),
        inputs="v",
        outputs="torque",
        params={"top": 3},
    )
    lead = ct.tf2ss([4, 8], [1, 5], inputs="e", outputs="v")
    drive = ct.interconnect([limiter, lead], inputs="e", outputs="torque")
    loop = ct.interconnect(
        [arm, drive, ct.summing_junction(["r", "-angle"], "e")],
        inputs="r",
        outputs=["angle", "torque"],
    )
    t = np.linspace(0, 2, 5)
    ours = ec.simulate(ec.Ensemble.nonlinear(loop, {"p": (0.5, 2)}), ONE, timepts=t, theta=GAINS)
    exact = {"rtol": 1e-10, "atol": 1e-12}
    theirs = ct.input_output_response(loop, t, 1, params={"p": 2}, solve_ivp_kwargs=exact)
    np.testing.assert_allclose(ours.outputs[-1].T, theirs.outputs, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*member by member")
def test_an_exception_names_the_member_the_time_and_itself():
    family = plants.family(lambda t, x, u, p: [-p * u[0], math.sqrt(3 + x[0])], 2, (0.5, 2))
    with pytest.raises(ValueError, match=r"p = 2, t = 1\.5: it raised ValueError: math domain"):
        ec.simulate(family, ONE, timepts=[2], theta=[0.5, 1, 2])


def test_a_result_of_the_wrong_length_is_refused_at_once():
    with pytest.raises(ValueError, match=r"returns 1 values.*its 2 states"):
        plants.family(lambda t, x, u, p: [u[0]], 2, (1, 2))


def update_of_a_crane(t, x, u, params):
    return plants.crane(t, x, u, params["p"])


def test_a_family_pickles_and_runs_in_chunks():
    model = ct.nlsys(update_of_a_crane, states=4, inputs=1, params={"p": 3})
    family = pickle.loads(pickle.dumps(ec.Ensemble.nonlinear(model, {"p": (0.5, 2)})))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lazy = final(family, chunks=4)
    np.testing.assert_allclose(
        lazy, plants.paths(plants.crane, ONE, GAINS, [0] * 4)[:, -1], atol=1e-7
    )
