"""Lightning's `ModelCheckpoint` and `EarlyStopping`, when they follow one of the monitor's figures.

They read the last logged value on their own schedule, so between two updates they would save weights that were never
judged, and count a stale value against their patience. Lightning has no public way to make them wait, so the one
method of each that acts on the value is held back until there is a new one.
"""

from dataclasses import dataclass
from typing import Any

from relfit.training.history import Update

_SAVE, _CHECK = "_save_topk_checkpoint", "_run_early_stopping_check"


@dataclass
class _Held:
    """Stands in for one method of one callback."""

    callback: Any
    method: str
    update: Update | None = None  # that it has yet to act on

    def __call__(self, trainer: Any, *arguments: Any) -> None:
        update, self.update = self.update, None
        if update is not None and self._can_act_on(update, trainer.global_step):
            getattr(type(self.callback), self.method)(self.callback, trainer, *arguments)

    def _can_act_on(self, update: Update, step: int) -> bool:
        figure = self.callback.monitor.rpartition("/")[2]
        if self.method == _CHECK:
            return getattr(update, figure, 0) is not None or figure == "pvalue"
        # One that looks less often than the monitor must not take a later checkpoint for the best.
        keeps_the_best = figure == "best_distance" and self.callback.save_top_k == 1
        return update.status != "failed" and step == (update.best_step if keeps_the_best else update.step)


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

    def tell(self, update: Update) -> None:
        for held in self._held:
            held.update = update

    def act_now(self, trainer: Any) -> None:
        """In the middle of an epoch, at whose end the weights would be others."""
        for held in sorted(self._held, key=lambda held: held.method == _SAVE) if not trainer.fast_dev_run else ():
            arguments = [held.callback._monitor_candidates(trainer)] if held.method == _SAVE else []
            held(trainer, *arguments)
            if arguments:  # Lightning writes last.ckpt only when it has just saved a better one itself
                held.callback._save_last_checkpoint(trainer, *arguments)
