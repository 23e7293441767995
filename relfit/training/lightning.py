"""The monitor as a Lightning callback."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch

from feature_extractors import EmbedOptions, InputError, PathLike, Processes, check_positive_integer, check_writable
from relfit.core.caller import option_names, refuse_unknown, warn
from relfit.results.reported import REPORT
from relfit.training.followers import Followers
from relfit.training.monitor import Monitor

try:
    from lightning.pytorch import Callback, LightningModule, Trainer, callbacks
    from lightning.pytorch.loggers import TensorBoardLogger
except ImportError as error:
    raise ImportError("RelfitCallback needs Lightning. Install it with: pip install lightning") from error

_AVERAGERS = getattr(callbacks, "WeightAveraging", ())  # older releases have none


class RelfitCallback(Callback):
    """Runs a `Monitor` on the first process, and logs its figures on all.

    Have `ModelCheckpoint` and `EarlyStopping` follow "relfit/keep_score". The first then saves the checkpoint to keep,
    and the second stops when `Monitor.should_stop` would. A checkpoint that gives NaN or wild pixels is recorded as
    failed, with a warning, and training goes on. With `WeightAveraging` it judges the averaged weights, since those are
    what a checkpoint holds. The picture of what was lost goes to TensorBoard, and to any logger that has `log_image`.

    Args:
        reference: Real images or their features.
        sample: Called with the LightningModule and what a monitor's sampling function gets. By default the module
            itself is called.
        every_n_epochs: Judge the model after every so many epochs, counted as Lightning does: 5 means after the
            fifth, the tenth and so on. If the trainer validates, that happens at the next validation.
        every_n_steps: Judge it after every so many optimiser steps instead.
        name: Tells several callbacks apart. The figures of "ema" are logged under "relfit/ema/".
        report: Where to write the run's HTML report when training ends.
        **monitor_options: As in `Monitor`. With `distributed=True`, every process draws its part of the samples.

    Example:
        >>> import torch, relfit
        >>> from lightning.pytorch.callbacks import EarlyStopping
        >>> held_out = torch.randn(500, 2)
        >>> callbacks = [relfit.RelfitCallback(held_out, latent_shape=8), EarlyStopping("relfit/keep_score")]
    """

    def __init__(
        self,
        reference: Any,
        *,
        sample: Callable[..., Any] | None = None,
        every_n_epochs: int = 1,
        every_n_steps: int | None = None,
        name: str | None = None,
        report: PathLike | None = None,
        **monitor_options: Any,
    ) -> None:
        refuse_unknown(RelfitCallback, monitor_options, [*option_names(Monitor), *option_names(EmbedOptions)])
        check_positive_integer("every_n_epochs", every_n_epochs)
        if every_n_steps is not None:
            check_positive_integer("every_n_steps", every_n_steps)
            if every_n_epochs != 1:
                raise InputError("Give every_n_epochs or every_n_steps, but not both.")
        self._reference, self._monitor_options, self._sample, self._report = reference, monitor_options, sample, report
        self._every_n_epochs, self._every_n_steps, self._name = every_n_epochs, every_n_steps, name
        self._distributed = monitor_options.get("distributed", False)
        self._prefix = "relfit/"
        self._followers = Followers()
        self._counted = 0  # the epochs or steps that were over at the last chance to judge
        self.monitor: Monitor | None = None  # on the first process, or on all if distributed, once fitting is set up

    @property
    def state_key(self) -> str:
        if self._name is not None:
            return self._generate_state_key(name=self._name)
        plain = {key: value for key, value in self._monitor_options.items() if key in ("metric", "extractor", "rng")}
        choices = plain | {"sample": self._sample, "every": (self._every_n_epochs, self._every_n_steps)}
        return self._generate_state_key(**{key: _stable_name(value) for key, value in sorted(choices.items())})

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        unnamed = [callback for callback in _siblings(trainer) if callback._name is None]
        name = self._name
        if name is None and unnamed[0] is not self:
            name = str(unnamed.index(self) + 1)
        self._prefix = f"relfit/{name}/" if name else "relfit/"
        with Processes.of_process_group().together():
            if (trainer.is_global_zero or self._distributed) and self.monitor is None:
                if self._report is not None and trainer.is_global_zero:
                    check_writable(self._report, REPORT)
                options: dict[str, Any] = {"device": trainer.strategy.root_device, "tolerate_failures": True}
                options |= {} if trainer.is_global_zero else {"progress": False}
                options.update(self._monitor_options)
                self.monitor = Monitor(self._reference, **options)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._followers.hold(trainer, self._prefix)
        self._counted = trainer.global_step if self._every_n_steps else trainer.current_epoch

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *arguments: Any, **keywords: Any
    ) -> None:
        if self._every_n_steps and self._has_passed(trainer.global_step, self._every_n_steps):
            self._evaluate(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._end_of_epoch(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.enable_validation:
            self._end_of_epoch(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._followers.release()
        if self.monitor is None or not trainer.is_global_zero:
            return
        if not self.monitor.history:
            warn(["RelfitCallback never ran: training ended before its first turn, or the trainer never validated."])
        elif self._report is not None and self.monitor.keep_step is not None:
            self.monitor.to_html(self._report)

    def state_dict(self) -> dict[str, Any]:
        return self.monitor.state_dict() if self.monitor else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.monitor is not None and state_dict:
            self.monitor.load_state_dict(state_dict)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """A run's only monitor resumes even if its key has changed, as it does with its options."""
        states = checkpoint.get("callbacks") or {}
        saved = [key for key in states if str(key).partition("{")[0] == type(self).__qualname__]
        if (
            len(saved) == 1
            and saved[0] not in [callback.state_key for callback in _siblings(trainer)]
            and _siblings(trainer)[0] is self
        ):
            states[self.state_key] = states.pop(saved[0])

    def _end_of_epoch(self, trainer: Trainer, module: LightningModule) -> None:
        epochs = trainer.current_epoch + 1
        if not self._every_n_steps and (
            self._has_passed(epochs, self._every_n_epochs) or epochs % self._every_n_epochs == 0
        ):
            self._evaluate(trainer, module)

    def _has_passed(self, count: int, period: int) -> bool:
        """A multiple of the period, since the last call. Steps and validations may jump over it."""
        passed, self._counted = count // period > self._counted // period, count
        return passed

    def _evaluate(self, trainer: Trainer, module: LightningModule) -> None:
        processes = Processes.of_process_group()
        update = None
        should_stop = {}
        in_turn = _callbacks(trainer)
        averager = next((callback for callback in in_turn if isinstance(callback, _AVERAGERS)), None)
        # It swaps its weights in for each validation, and out again in its own turn at the end of that.
        is_in = bool(averager and trainer.validating and in_turn.index(self) < in_turn.index(averager))
        together = nullcontext() if self._distributed else processes.together()  # a distributed update does that itself
        with together, _swapped(None if is_in else averager, trainer, module):
            if self.monitor is not None:
                sample = module if self._sample is None else partial(self._sample, module)
                update = self.monitor.update(sample, step=trainer.global_step)
                should_stop = {patience: self.monitor.should_stop(patience) for patience in self._followers.patiences}
        # Equal on every process, so that all agree on when to save and when to stop.
        update, should_stop = processes.gather((update, should_stop))[0]
        assert update is not None
        scalars = {key: value for key, value in update.scalars(self._prefix).items() if not math.isnan(value)}
        by_step = bool(self._every_n_steps)
        for key, value in scalars.items():
            figure = torch.tensor(value, dtype=torch.float32, device=module.device)
            module.log(
                key,
                figure,
                logger=False if by_step else None,
                on_step=by_step,
                on_epoch=not by_step,
                reduce_fx="max",
                sync_dist=True,
            )
        for logger in trainer.loggers if by_step else ():  # `log` would pass on only every `log_every_n_steps`-th
            logger.log_metrics(scalars, step=trainer.global_step)
        _log_picture(trainer, f"{self._prefix}losses", update.picture())
        self._followers.tell(update, should_stop)
        if by_step or averager:  # by the time of their own turn, the weights or their average would have moved on
            with _swapped(averager if is_in else None, trainer, module):
                self._followers.act_now(trainer)


@contextmanager
def _swapped(averager: Callback | None, trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """The module's weights change places with their average."""
    if averager is None:
        yield
        return
    averager.on_validation_epoch_start(trainer, module)
    try:
        yield
    finally:
        averager.on_validation_epoch_end(trainer, module)


def _log_picture(trainer: Trainer, key: str, picture: np.ndarray | None) -> None:
    for logger in trainer.loggers if picture is not None and trainer.is_global_zero else ():
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image(key, picture, trainer.global_step, dataformats="HWC")
        elif hasattr(logger, "log_image"):
            logger.log_image(key, [picture], step=trainer.global_step)


def _callbacks(trainer: Any) -> list[Callback]:
    return list(trainer.callbacks)


def _siblings(trainer: Trainer) -> list[RelfitCallback]:
    return [callback for callback in _callbacks(trainer) if isinstance(callback, RelfitCallback)]


def _stable_name(value: object) -> object:
    """The same in every run, as an object's address is not."""
    plain = value is None or isinstance(value, str | int | tuple)
    return value if plain else getattr(value, "__qualname__", type(value).__qualname__)
