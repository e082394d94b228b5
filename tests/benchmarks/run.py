"""Run the benchmarks and print their tables: python tests/benchmarks/run.py [section ...]"""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from dense import dense
from large import large
from moves import long_paths, moves, moves_growth
from nonlinear import nonlinear
from programmes import corners, solvers, spectrum, spectrum_growth
from pulses import against_grape, pulse_growth, pulse_quality
from quality import accuracy, methods
from ratios import ratios
from scale import growth, jobs
from varying import varying

# GRAPE comes last, since JAX does not survive the forks that measure memory.
ORDER = (
    *(jobs, growth, ratios, methods, accuracy, dense, varying, nonlinear, large),
    *(moves, moves_growth, long_paths, spectrum, spectrum_growth, solvers, corners),
    *(pulse_quality, pulse_growth, against_grape),
)
SECTIONS = {section.__name__: section for section in ORDER}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}.")
    # Ill-conditioned cases are measured on purpose.
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
