"""A progress bar that appears only on long work, and only where someone can see it."""

import sys

from tqdm import tqdm

DELAY_SECONDS = 2.0


def progress(description: str, unit: str, total: int | None = None) -> tqdm:
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(
        desc=description,
        unit=f" {unit}",
        total=total,
        delay=DELAY_SECONDS,
        leave=False,
        disable=not watched,
    )
