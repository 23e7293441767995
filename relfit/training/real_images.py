"""A run's reference, and the size and compression that it and all the checkpoints are given."""

from collections.abc import Sequence, Set
from dataclasses import replace

from feature_extractors import AS_IS, EmbedOptions, Equalised, FeatureSet, InputError, Saving, Target
from relfit.core.arrays import as_tensor
from relfit.core.caller import isolated
from relfit.core.sets import Sets
from relfit.workflows.loading import Loaded, Loader


class CannotBeAlike(InputError):
    """A checkpoint is smaller, or more compressed, than the ones that were judged."""

    saving: Saving


class RealImages:
    """Wherever it takes `savings`, those are the ways in which the run's checkpoints were saved."""

    def __init__(self, loaded: Loaded) -> None:
        self._source = loaded.loader.supplies.reference.latest
        self._saving = loaded.extraction.savings.get("reference")
        self._steps: Set[object] = set()  # that the images have been through
        self.embedded = _on_the_cpu(loaded.sets.reference)

    @property
    def savings(self) -> list[Saving]:
        return [self._saving] if self._saving else []

    def make_like(self, savings: Sequence[Saving], options: EmbedOptions) -> bool:
        """Whether they had to be embedded again."""
        target = self._target_of(savings)
        steps = target.steps_of(self._saving) if self._saving else set()
        if steps == self._steps:
            return False
        options = replace(options, value_range=None, tile=None)  # the source has had those
        loader = Loader(Sets({}, self._source), options, as_is=False, choose_target=lambda _: target)
        self.embedded = _on_the_cpu(loader.load().sets.reference)
        self._steps = steps
        return True

    def target_for(self, new: Sequence[Saving], savings: Sequence[Saving], *, has_judged: bool) -> Target:
        """For a checkpoint with the `new` saving, if it shows one. What has been judged must stay as it is."""
        real = self._saving
        if real and real.hides_codec and any(map(real.differs_from, new)):
            raise InputError(
                f"The samples ({new[0]}) are unlike the reference ({real}), whose feature file does not record how it "
                f"was compressed. Give its images, or embed them again. {AS_IS}"
            )
        before = self._target_of(savings)
        wanted = self._target_of(with_new(savings, new))
        judged = filter(None, [real, *savings] if has_judged else [])
        if any(wanted.steps_of(saving) != before.steps_of(saving) for saving in judged):
            error = CannotBeAlike(
                f"This checkpoint ({new[0]}) is smaller or more compressed than the run's earlier ones, so it cannot "
                f"be made like them. Save it as those were saved, or begin a new run. {AS_IS}"
            )
            error.saving = new[0]
            raise error
        return wanted

    def equalised(self, savings: Sequence[Saving]) -> Equalised | None:
        named = {"reference": self._saving} if self._saving else {}
        named |= {"samples" if len(savings) == 1 else f"samples ({saving})": saving for saving in savings}
        return Equalised.of(self._target_of(savings), named)

    def _target_of(self, savings: Sequence[Saving]) -> Target:
        return Target.of([*self.savings, *savings])


def with_new(savings: Sequence[Saving], new: Sequence[Saving]) -> list[Saving]:
    """Only a way of saving that is like none of the run's is added."""
    return [*savings, *(saving for saving in new if all(map(saving.differs_from, savings)))]


def _on_the_cpu(real: FeatureSet) -> FeatureSet:
    with isolated():
        features = as_tensor(real.features, "reference", keep_layers=True).to("cpu", copy=True)
    return replace(real, features=features.numpy(), skipped={}, taken_rows=None)
