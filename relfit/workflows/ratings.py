"""Ratings in, a `RatingComparison` out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from feature_extractors import InputError, words_of
from relfit.core.caller import isolated, warn
from relfit.core.dependence import alike_ratings
from relfit.core.inference import check_margin
from relfit.core.level import Level
from relfit.core.sets import Paired, as_paired
from relfit.discrepancies.ratings import MeanRatings, doubts_about_means
from relfit.discrepancies.standings import Standings
from relfit.results.ratings import Means, PromptGap, RatingComparison
from relfit.workflows.rating_columns import LOSSES, Choices
from relfit.workflows.rating_rows import Matched, RatingsRead, match, read_ratings
from relfit.workflows.verdict import decide, required_model

_GAPS_LISTED = 10


@isolated()
def compare_ratings(
    ratings: Any,
    *,
    column: str | Sequence[str] | None = None,
    key: str | None = None,
    model_column: str | None = None,
    paired: Paired = False,
    groups: Any = None,
    higher_is_better: bool = True,
    require: str | None = None,
    margin: float | None = None,
    alpha: float = 0.05,
) -> RatingComparison:
    """Test which of two or more models has the best mean rating, such as a CLIP score, a reward or a person's mark.

    For each pair of models, the null hypothesis is that their mean ratings over all possible prompts are equal. Prompts
    must be independent draws. The rows of one prompt are averaged first, so that each prompt counts once. The test is
    Student's paired one if the models share their prompts, and otherwise Welch's.

    Args:
        ratings: By model name, an array, a Series, a DataFrame or the path of a table. Or one table, with a column
            that names the model, or with a column for each model. An array with two axes has a row for each prompt.
        column: The column of ratings. Or several, if each is a model. By default, found where that is unambiguous.
        key: The column that says which rows share a prompt. A Series has its keys in its index, unless that only
            numbers the rows.
        model_column: The column that names the model.
        paired: True or "models" if row i of every model has the same prompt. For ratings without keys.
        groups: One id for each row, for all the models or by their names. They serve as keys.
        higher_is_better: False for a loss or a distance.
        require: The name of a model. `gate.passed` then says whether the data show that it is better than every other.
        margin: With it, a model needs only to be at most this much worse than every other, in the ratings' own units.
        alpha: How often equally good models may get a winner.

    Returns:
        A `RatingComparison`. Print it for a summary; `better` is the winner's name or None.

    Source:
        Welch, "The Generalization of Student's Problem when Several Different Population Variances are Involved", 1947.

    Example:
        >>> import numpy, relfit
        >>> difficulty, noise = numpy.random.default_rng(0).normal(size=(2, 200))
        >>> relfit.compare_ratings({"old": difficulty, "new": difficulty + noise + 0.5}, paired=True).better
        'new'
    """
    level = Level(alpha)
    check_margin(margin, "a number of at least 0, in the ratings' own units")
    named = [] if column is None else column if isinstance(column, list | tuple) else [column]
    reading = read_ratings(ratings, Choices(tuple(map(str, named)), key, model_column), bool(as_paired(paired)), groups)
    sources = (
        {str(name): source for name, source in ratings.items()} if isinstance(ratings, Mapping) else reading.models
    )
    required = required_model(require, sources)
    matched = match(reading.models, reading.columns.key is not None)
    direction = _doubts_about_direction(reading, higher_is_better, is_gate=require is not None)
    means, doubts = compare_means(MeanRatings(matched.models, higher_is_better), level, required, margin)
    is_told = any(table.wordings() for table in reading.tables[:1])  # which rows share a prompt
    alike = () if is_told else alike_ratings({name: rated.values for name, rated in matched.models.items()})
    result = RatingComparison(
        **vars(means),
        row_counts=matched.row_counts,
        largest_gaps=[] if means.leads is None else _largest_gaps(means.leads, matched, reading),
        columns=reading.columns,
        higher_is_better=bool(higher_is_better),
        few_judges=reading.few_judges(),
        warnings=[*reading.warnings, *matched.warnings, *direction, *alike, *doubts],
    )
    warn(result.warnings)
    return result


def compare_means(
    rated: MeanRatings, level: Level, required: str | None, margin: float | None
) -> tuple[Means, list[str]]:
    """All that does not depend on where the ratings came from, and the doubts about it."""
    standings = Standings(rated.measurement(), level)
    intervals = {name: rated.interval(name, level.alpha) for name in rated.models}
    verdict = decide(standings, "rating", rated.means, intervals, required, margin)
    merits = {
        name: rated_rows.values * (1 if rated.higher_is_better else -1) for name, rated_rows in rated.models.items()
    }
    counts = {name: len(merit) for name, merit in merits.items()}
    ranking = verdict.ranking
    if ranking is None:
        return Means(**vars(verdict), prompt_counts=counts, wins={}, leads=None, alpha=level.alpha), []
    wins = _wins(merits) if rated.is_paired else dict.fromkeys(merits)
    leads = merits[ranking.order[0]] - merits[ranking.runner_up] if rated.is_paired else None
    within_margin = [required] if required else ranking.within_margin or []
    doubts = list(doubts_about_means(counts, standings, ranking, within_margin))
    return Means(**vars(verdict), prompt_counts=counts, wins=wins, leads=leads, alpha=level.alpha), doubts


def _wins(merits: Mapping[str, np.ndarray]) -> dict[str, float | None]:
    table = np.array(list(merits.values()))
    on_top = np.isclose(table, table.max(0), rtol=1e-12, atol=0)
    return dict(zip(merits, (on_top & (on_top.sum(0) == 1)).mean(1).tolist(), strict=True))


def _largest_gaps(leads: np.ndarray, matched: Matched, reading: RatingsRead) -> list[PromptGap]:
    """The best model's largest leads over the runner-up, and then its largest deficits."""
    prompts = next(iter(matched.models.values())).prompts
    assert prompts is not None
    wording = reading.wording()
    rows = [
        row
        for sign in (1, -1)
        for row in np.argsort(-sign * leads, kind="stable")[:_GAPS_LISTED]
        if sign * leads[row] > 0
    ]
    keys = [str(matched.keys[prompts[row]]) for row in rows]
    return [
        PromptGap(
            key,
            wording.get(key),
            float(leads[row]),
            {name: float(rated.values[row]) for name, rated in matched.models.items()},
        )
        for row, key in zip(rows, keys, strict=True)
    ]


def _doubts_about_direction(reading: RatingsRead, higher_is_better: bool, is_gate: bool) -> list[str]:
    columns = [reading.columns.rating] if reading.columns.rating else list(reading.models) if reading.tables else []
    if not (higher_is_better and columns and all(words_of(name) & LOSSES for name in columns)):
        return []
    text = f"{columns[0]} is named like a loss or a distance, but higher counts as better. Pass --lower-is-better"
    if is_gate:
        raise InputError(f"{text}, or higher_is_better=False. If higher really is better, rename the column.")
    return [f"{text} if it is one."]
