"""Run the benchmarks and print their tables: python tests/benchmarks/run.py [section ...]"""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from quality import accuracy, methods
from ratios import ratios
from scale import growth, jobs

SECTIONS = {section.__name__: section for section in (jobs, growth, ratios, methods, accuracy)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown sections {sorted(unknown)}; choose from {list(SECTIONS)}.")
    # Ill-conditioned cases are measured on purpose.
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
