"""A run's groups and labels. They are given once, for "reference" and "samples", and hold for every checkpoint."""

from collections.abc import Mapping

import numpy as np

from relfit.core.columns import ByRow, as_text, by_set_name, check_row_count, group_ids, with_checked_columns
from relfit.core.sets import Samples, Sets
from relfit.training.run_state import DecisionRules


def as_stored(given: ByRow | None, option: str, reference_count: int) -> dict[str, list[str]] | None:
    """Plain lists, which the state can hold. The samples' count is checked at each update."""
    named = by_set_name(given, Sets({"samples": None}, None), option)
    texts = {name: as_text(values, option, name).tolist() for name, values in named.items()}
    if "reference" in texts:
        check_row_count(texts["reference"], reference_count, option, "reference")
    return None if given is None else texts


def checkpoint_groups(rules: DecisionRules) -> np.ndarray | None:
    names = (rules.groups or {}).get("samples")
    return None if names is None else group_ids(np.array(names))


def with_run_columns(samples: Samples, rules: DecisionRules) -> Samples:
    roles = {name: "samples" if name in samples.models else name for name in samples.named}

    def of_each_set(given: Mapping[str, list[str]] | None) -> ByRow | None:
        return given and {name: given[role] for name, role in roles.items() if role in given}

    return with_checked_columns(samples, of_each_set(rules.groups), of_each_set(rules.labels))
