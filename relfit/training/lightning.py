"""The monitor as a Lightning callback."""

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import torch

from feature_extractors import PathLike, Processes, check_positive_integer, check_writable
from relfit.core.keywords import refuse_unknown
from relfit.training.monitor import Monitor, MonitorKeywords

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
except ImportError as error:
    raise ImportError("RelfitCallback needs Lightning. Install it with: pip install lightning") from error


class RelfitCallback(Callback):
    """Runs a `Monitor` on the first process, and logs its figures on all.

    Have `ModelCheckpoint` and `EarlyStopping` follow "relfit/best_distance", which falls only on a
    significant improvement. It runs after each validation if the trainer validates, else after each epoch.

    Args:
        reference: Real images or their features.
        sample: Called with the LightningModule and the latents (or, without `latent_shape`, the batch
            size). By default the module itself is called with the latents.
        every_n_epochs: How often to judge the model.
        report: Where to write the run's HTML report when training ends.
        **monitor_options: As in `Monitor`.

    Example:
        >>> import torch, relfit
        >>> from lightning.pytorch.callbacks import EarlyStopping
        >>> held_out = torch.randn(500, 2)
        >>> callbacks = [relfit.RelfitCallback(held_out, latent_shape=8), EarlyStopping("relfit/best_distance")]
    """

    def __init__(
        self,
        reference: Any,
        *,
        sample: Callable[[Any, Any], Any] | None = None,
        every_n_epochs: int = 1,
        report: PathLike | None = None,
        **monitor_options: Unpack[MonitorKeywords],
    ) -> None:
        refuse_unknown(RelfitCallback, monitor_options, MonitorKeywords.__annotations__)
        check_positive_integer("every_n_epochs", every_n_epochs)
        self._reference, self._monitor_options = reference, monitor_options
        self._sample, self._every_n_epochs, self._report = sample, every_n_epochs, report
        self.monitor: Monitor | None = None  # on the first process, once fitting has been set up

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        with Processes.of_process_group().together():
            if stage == "fit" and trainer.is_global_zero and self.monitor is None:
                if self._report is not None:
                    check_writable(self._report)
                options: dict[str, Any] = {"device": trainer.strategy.root_device, **self._monitor_options}
                self.monitor = Monitor(self._reference, **options)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._evaluate(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.enable_validation:
            self._evaluate(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._report is not None and self.monitor is not None and self.monitor.history:
            self.monitor.to_html(self._report)

    def state_dict(self) -> dict[str, Any]:
        return self.monitor.state_dict() if self.monitor else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.monitor is not None and state_dict:
            self.monitor.load_state_dict(state_dict)

    def _evaluate(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.current_epoch % self._every_n_epochs:
            return
        processes, scalars = Processes.of_process_group(), {}
        with processes.together():
            if self.monitor is not None:
                sample = module if self._sample is None else partial(self._sample, module)
                scalars = self.monitor.update(sample, step=trainer.global_step).scalars()
        # Equal on every process, so that all agree on when to save and when to stop.
        for key, value in processes.gather(scalars)[0].items():
            module.log(key, torch.tensor(value, device=module.device), on_epoch=True, reduce_fx="max", sync_dist=True)
