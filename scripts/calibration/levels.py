"""Tables of false-rejection rates."""

from collections.abc import Iterable, Sequence

from scripts.reporting import Rate

LEVELS = (0.05, 0.01)
LEVEL_HEADERS = [f"α = {level:.0%}" for level in LEVELS]


def at_each_level(pvalues: Iterable[float]) -> list[str]:
    """The rate with its interval, marked where the whole interval lies above the level."""
    values: Sequence[float] = list(pvalues)
    if not all(0 <= value <= 1 for value in values):
        raise AssertionError("A p-value is NaN or out of range.")
    rates = [Rate.of(value <= level for value in values) for level in LEVELS]
    return [f"{rate}{' EXCESS' * int(rate.interval[0] > level)}" for rate, level in zip(rates, LEVELS, strict=True)]
