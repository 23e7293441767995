"""The one list of the discrepancies between samples. It imports no torch, because the help reads it too."""

from dataclasses import dataclass

from feature_extractors import InputError


@dataclass(frozen=True)
class Discrepancy:
    name: str  # as `metric=` takes it; the public test is `rel_<name>`
    module: str  # whose `measure` is listed in measurement.py. Discrepancies of one module share their work.
    sees: str  # completes a sentence that begins with the label
    distance: str  # what its figures are
    takes_kernel: bool = False
    linear_time: bool = False
    takes_moments: bool = False  # a mean and a covariance will do for the reference
    stops_early: bool = True  # what it tests stays the same as the samples grow
    monitors: bool = False  # its values compare between checkpoints that are measured one at a time

    @property
    def test(self) -> str:
        return f"rel-{self.name}"

    @property
    def label(self) -> str:
        return f"Rel-{self.name.upper()}"


# Of the tests that `compare` runs, the first in this order decides.
DISCREPANCIES = {
    discrepancy.name: discrepancy
    for discrepancy in (
        Discrepancy("mmd", "mmd", "compares whole distributions", "the squared MMD", takes_kernel=True, monitors=True),
        Discrepancy(
            "ume",
            "linear_ume",
            "estimates the same MMD in linear time",
            "the squared MMD in linear time",
            takes_kernel=True,
            linear_time=True,
        ),
        Discrepancy("kid", "mmd", "compares the first three moments", "KID", monitors=True),
        Discrepancy(
            "fid",
            "debiased_frechet",
            "compares only means and covariances",
            "FID less its sample-size bias",
            takes_moments=True,
            stops_early=False,
        ),
    )
}
TESTS = {discrepancy.test: discrepancy for discrepancy in DISCREPANCIES.values()}


def find_test(name: str) -> Discrepancy:
    """By its own name, such as "rel-mmd", or by that of its metric, "mmd"."""
    test = (TESTS | DISCREPANCIES).get(str(name).strip())
    if test is None:
        raise InputError(f"Unknown test {name!r}. Choose from {', '.join(TESTS)}.")
    return test
