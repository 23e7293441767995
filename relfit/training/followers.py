"""Lightning's `ModelCheckpoint` and `EarlyStopping`, when they follow one of the monitor's figures.

They read the last logged value on their own schedule, so between two updates they would save weights that were never
judged, and count a stale value against their patience. Lightning has no public way to make them wait, so the one
method of each that acts on the value is held back until there is a new one. An `EarlyStopping` that follows the
kept checkpoint also waits for the monitor's `should_stop`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from relfit.training.history import Update

_SAVE, _CHECK = "_save_topk_checkpoint", "_run_early_stopping_check"
_KEEP = "keep_score"


@dataclass
class _Held:
    """Stands in for one method of one callback."""

    callback: Any
    method: str
    update: Update | None = None  # that it has yet to act on
    may_stop: bool = True

    def __call__(self, trainer: Any, *arguments: Any) -> None:
        update, self.update = self.update, None
        if update is not None and self._can_act_on(update, trainer.global_step):
            if not self.may_stop:  # its count then stays one short of its patience
                self.callback.wait_count = min(self.callback.wait_count, self.callback.patience - 2)
            getattr(type(self.callback), self.method)(self.callback, trainer, *arguments)

    @property
    def figure(self) -> str:
        return str(self.callback.monitor).rpartition("/")[2]

    @property
    def patience(self) -> int | None:
        """If it stops by the monitor's rule."""
        return max(1, self.callback.patience) if self.method == _CHECK and self.figure == _KEEP else None

    def _can_act_on(self, update: Update, step: int) -> bool:
        if self.method == _CHECK:
            return not math.isnan(update.scalars("").get(self.figure, 0))
        # One that looks less often than the monitor must not take a later checkpoint for the kept one.
        keeps_one = self.figure == _KEEP and self.callback.save_top_k == 1
        return update.status != "failed" and step == (update.keep_step if keeps_one else update.step)


class Followers:
    def __init__(self) -> None:
        self._held: list[_Held] = []

    def hold(self, trainer: Any, prefix: str) -> None:
        self.release()
        for callback in trainer.callbacks:
            key = getattr(callback, "monitor", None)
            if isinstance(key, str) and key.rpartition("/")[0] + "/" == prefix:
                self._held += [_Held(callback, method) for method in (_SAVE, _CHECK) if hasattr(callback, method)]
        for held in self._held:
            setattr(held.callback, held.method, held)

    def release(self) -> None:
        for held in self._held:
            vars(held.callback).pop(held.method, None)
        self._held = []

    @property
    def patiences(self) -> list[int]:
        return [held.patience for held in self._held if held.patience]

    def tell(self, update: Update, should_stop: Mapping[int, bool]) -> None:
        """With the monitor's answer for each of the `patiences`."""
        for held in self._held:
            held.update, held.may_stop = update, held.patience is None or should_stop[held.patience]

    def act_now(self, trainer: Any) -> None:
        """Before their own turn, by which the weights would be others."""
        for held in sorted(self._held, key=lambda held: held.method == _SAVE) if not trainer.fast_dev_run else ():
            arguments = [held.callback._monitor_candidates(trainer)] if held.method == _SAVE else []
            held(trainer, *arguments)
            if arguments:  # Lightning writes last.ckpt only when it has just saved a better one itself
                held.callback._save_last_checkpoint(trainer, *arguments)
