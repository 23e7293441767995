"""The answer to one question about the models, such as which is closest or which is rated best."""

from dataclasses import dataclass, field

from relfit.core.outcomes import Ranking, RelativeResult
from relfit.core.records import Record
from relfit.core.sensitivity import Sensitivity


@dataclass(frozen=True)
class Gate(Record):
    """The outcome of requiring one model to be the best, or nearly so."""

    model: str
    margin: float | None
    passed: bool
    rival: str  # the model against which the evidence is weakest
    test: RelativeResult  # the rival as P, and the model as Q
    is_worse: bool  # the data show that it misses the bar, rather than failing to show that it meets it
    outlook: Sensitivity | None  # for showing the margin between equally good models
    copies: bool = False  # the model copies its training set, and so fails whatever its distance
    follows: bool | None = None  # with prompts: whether it passes on following them, which `passed` includes
    following: "Gate | None" = None  # the evidence for that, if the critic could be trusted
    repeats: bool = False  # the model repeats itself, and so fails whatever its distance
    lower: dict[str, "Gate"] = field(default_factory=dict)  # "realism" or "variety", if it fails the model


@dataclass(frozen=True, kw_only=True)
class Verdict:
    ranking: Ranking
    gate: Gate | None  # if a model was required
    outlook: Sensitivity | None  # after a tie: what it could have found, and what more samples would
