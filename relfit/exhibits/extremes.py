"""The images behind realism and variety. They are examples, and not tested claims."""

from dataclasses import dataclass

import numpy as np

from feature_extractors import FeatureSet
from relfit.core.records import Record
from relfit.core.sets import Sets
from relfit.discrepancies.balls import Remoteness
from relfit.exhibits.pictures import IMAGES_SHOWN, SetImage, set_images


@dataclass(frozen=True, eq=False)
class Extremes(Record):
    least_realistic: list[SetImage]  # samples
    least_covered: list[SetImage]  # the real images that the model is furthest from

    @classmethod
    def of(cls, sets: Sets[FeatureSet], model: str, remoteness: Remoteness) -> "Extremes":
        def furthest(name: str, radii: np.ndarray) -> list[SetImage]:
            return set_images(name, sets.named[name], np.argsort(-radii, kind="stable")[:IMAGES_SHOWN].tolist())

        return cls(furthest(model, remoteness.of_samples), furthest(sets.reference_name, remoteness.of_reference))
