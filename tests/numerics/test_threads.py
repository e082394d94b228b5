import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ensemble_ctrl as ec


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="needs a BLAS whose threads can be set")
def test_a_design_gives_the_callers_threads_back_even_when_it_fails():
    seen = []

    def plant(gain):
        if not seen:
            seen.append(blas_threads())
        return [[-1]], [[gain]]

    problem = ec.SteeringProblem(ec.Ensemble(plant, (1, 2)), [1], 1)
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        seen.clear()
        with pytest.raises(ec.UnreachableError):
            ec.steer(problem, 0.1)
        assert seen == [{1}]
        assert blas_threads() == before
