"""One open-loop input for a whole family of systems, with simulated evidence.

Describe the family with `Ensemble` and the job with `SteeringProblem`, find an input with `steer`,
and check any input with `simulate` and `verify`. Only the names listed here are public.
"""

from ._version import __version__
from .analysis.convergence import (
    ConvergenceBound,
    RequiredMoments,
    convergence_bound,
    required_moments,
)
from .analysis.diagnosis import Diagnosis, Witness, diagnose
from .analysis.integral_equation import EquationSolution, IntegralEquation
from .analysis.operator import reproducing_kernel, singular_values
from .analysis.power import greedy_moments, power_function
from .analysis.source import SourceProblem, source_problem
from .families.ensemble import Ensemble
from .families.gramian import gramian
from .families.moments import Moments
from .methods.collocate import collocate
from .methods.consensus import consensus
from .methods.convergence_study import convergence_study
from .methods.shaper import shaper
from .methods.steer import steer
from .methods.steer_closest import steer_closest
from .methods.steer_fastest import steer_fastest
from .methods.steer_mean import steer_mean
from .methods.tradeoff import tradeoff
from .methods.truncated_svd import truncated_svd
from .plotting.curves import plot_convergence, plot_tradeoff
from .problems.limits import Limits
from .problems.problem import SteeringProblem
from .results.comparison import plot_comparison
from .results.design import Design, UnreachableError, load
from .results.shaper import Shaper
from .signals.input_signal import InputSignal
from .verification.margin import Margin
from .verification.report import Report
from .verification.response import Response
from .verification.simulate import simulate
from .verification.verify import verify

__all__ = [
    "ConvergenceBound",
    "Design",
    "Diagnosis",
    "Ensemble",
    "EquationSolution",
    "InputSignal",
    "IntegralEquation",
    "Limits",
    "Margin",
    "Moments",
    "Report",
    "RequiredMoments",
    "Response",
    "Shaper",
    "SourceProblem",
    "SteeringProblem",
    "UnreachableError",
    "Witness",
    "__version__",
    "collocate",
    "consensus",
    "convergence_bound",
    "convergence_study",
    "diagnose",
    "gramian",
    "greedy_moments",
    "load",
    "plot_comparison",
    "plot_convergence",
    "plot_tradeoff",
    "power_function",
    "reproducing_kernel",
    "required_moments",
    "shaper",
    "simulate",
    "singular_values",
    "source_problem",
    "steer",
    "steer_closest",
    "steer_fastest",
    "steer_mean",
    "tradeoff",
    "truncated_svd",
    "verify",
]
