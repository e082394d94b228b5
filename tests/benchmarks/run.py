"""Run the benchmarks and print their tables: python tests/benchmarks/run.py [section ...]"""

import importlib
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

# Imported on demand, so that a section's memory does not count the peers of the others. Pulses come
# last, since JAX does not survive the forks that measure memory.
MODULES = {
    "scale": "jobs growth",
    "ratios": "ratios",
    "quality": "methods accuracy",
    "dense": "dense",
    "varying": "varying",
    "nonlinear": "nonlinear",
    "integration": "integration",
    "large": "large",
    "fmu": "fmu",
    "measured": "measured_growth measured_coverage",
    "moves": "moves moves_growth long_paths",
    "channel_costs": "channel_costs requests",
    "limits": "moving_limits own_breakpoints",
    "shapers": "few_impulses",
    "converter": "whole_steps learning",
    "many_parameters": "many_parameters",
    "programmes": "spectrum spectrum_growth solvers solver_shortcuts corners",
    "pulses": "pulse_quality pulse_growth many_starts against_grape",
    "gates": "gates gates_against_grape",
}
SECTIONS = {name: module for module, names in MODULES.items() for name in names.split()}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}.")
    # Ill-conditioned cases are measured on purpose.
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or SECTIONS:
        getattr(importlib.import_module(SECTIONS[name]), name)()
