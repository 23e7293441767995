"""All that is found wrong with each model on its own."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from feature_extractors import FeatureSet
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.class_shares import ClassShares, find_class_shares
from relfit.exhibits.findings import IMAGES_SHOWN, Finding, confirmed_findings
from relfit.exhibits.pictures import set_images


class Faults(NamedTuple):
    findings: dict[str, list[Finding]]
    class_shares: dict[str, ClassShares]

    def at_look(self, alpha_share: float) -> "Faults":
        """With intervals that allow for the other looks. The p-values do through `families`."""
        widened = partial(replace, alpha_share=alpha_share)
        return Faults(
            {name: list(map(widened, each)) for name, each in self.findings.items()},
            {
                name: replace(
                    each,
                    shares={label: widened(shares) for label, shares in each.shares.items()},
                    off_label=each.off_label and widened(each.off_label),
                )
                for name, each in self.class_shares.items()
            },
        )


def collect_faults(
    sets: Sets[FeatureSet], samples: Samples, alpha: float, shuffle: Shuffle, families: float = 1
) -> Faults:
    """With labels, the findings share alpha evenly with the test of whether a model follows them."""
    if samples.moments:
        return Faults({}, {})
    labels = samples.labels[samples.reference_name].tolist() if samples.labels else sets.reference.labels
    class_shares = find_class_shares(samples, labels, alpha, shuffle, families)
    findings = confirmed_findings(sets, samples, alpha, shuffle, families * (2 if samples.labels else 1))
    for name, each in class_shares.items():
        if each.off_label and 2 * each.off_label.pvalue <= alpha:
            rows = shuffle.generator().permutation(each.off_label_rows)[:IMAGES_SHOWN].tolist()
            figures: dict[str, Any] = vars(each.off_label) | {"pvalue": 2 * each.off_label.pvalue}
            finding = Finding(
                **figures,
                labels=samples.labels[name][rows].tolist(),
                mostly=None,
                images=set_images(name, sets.models[name], rows),
            )
            findings[name] = sorted([finding, *findings[name]], key=lambda found: found.pvalue)
    return Faults(findings, class_shares)
