"""The one serialiser, and the one rule by which warnings are said once."""

import json
import math
from dataclasses import dataclass, field

import numpy as np
import pytest

from feature_extractors import Caveat
from relfit.core.caller import merged, unheard
from relfit.core.outcomes import Interval
from relfit.core.records import Record, listed


@dataclass(frozen=True)
class Part(Record):
    name: str
    interval: Interval


@dataclass(frozen=True)
class Whole(Record):
    parts: dict[str, Part]
    count: int
    hidden: float = field(default=0.0, repr=False)

    @listed
    def names(self):
        return list(self.parts)


def test_a_record_reads_back_from_its_json():
    whole = Whole({"a": Part("caf\udce9", Interval(np.float32(0.5), 2.0))}, np.int64(3))
    written = json.loads(json.dumps(whole.to_dict()))
    assert written == {"parts": {"a": {"name": "caf\udce9", "interval": [0.5, 2.0]}}, "count": 3, "names": ["a"]}
    assert Whole.from_dict(written) == whole
    assert Whole.from_dict(written).parts["a"].interval.high == 2


def test_strict_json_has_no_infinity():
    assert Part("a", Interval(0.0, math.inf)).to_dict()["interval"] == [0.0, None]


def test_reading_names_the_field_that_is_wrong():
    with pytest.raises(ValueError, match=r"^parts\.a\.interval: Field required$"):
        Whole.from_dict({"parts": {"a": {"name": "a"}}, "count": 1})


REMARK = Caveat("a has 2 duplicates.", "duplicates", "a", serious=False)
SERIOUS = Caveat("a has 200 duplicates.", "duplicates", "a")
AS_SERIOUS = Caveat("a repeats itself.", "duplicates", "a")
ABOUT_ANOTHER = Caveat("b has 200 duplicates.", "duplicates", "b")


@pytest.mark.parametrize(
    ("warning", "known", "is_new"),
    [
        (AS_SERIOUS, SERIOUS, False),
        (REMARK, SERIOUS, False),
        (SERIOUS, REMARK, True),
        (ABOUT_ANOTHER, SERIOUS, True),
        (SERIOUS, str(SERIOUS), False),  # a stored state may have only the text
        ("One thing.", "Another.", True),
    ],
)
def test_a_warning_is_covered_by_one_of_its_kind_and_subject_that_is_as_serious(warning, known, is_new):
    assert unheard([warning], [known]) == ([warning] if is_new else [])


def test_of_two_lists_the_second_has_the_last_word_unless_it_is_a_remark():
    assert merged([AS_SERIOUS, ABOUT_ANOTHER], [SERIOUS]) == [ABOUT_ANOTHER, SERIOUS]
    assert merged([AS_SERIOUS], [REMARK, ABOUT_ANOTHER]) == [AS_SERIOUS, ABOUT_ANOTHER]
    assert merged([REMARK], [Caveat("a has 3 duplicates.", "duplicates", "a", serious=False)]) == [REMARK]
