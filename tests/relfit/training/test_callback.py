import csv

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import relfit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

REAL = torch.randn(60, 2, generator=torch.Generator().manual_seed(0))
KEEP = "relfit/keep_score"


class Scripted(lightning.LightningModule):
    """Takes two steps an epoch. Its samples are off by what `shift` gives for the step."""

    def __init__(self, shift=lambda step: 3 / (1 + step)):
        super().__init__()
        self.shift, self.layer = shift, torch.nn.Linear(2, 2, bias=False)
        torch.nn.init.eye_(self.layer.weight)

    def forward(self, latents):
        return self.layer(latents) + self.shift(self.global_step)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0)

    def training_step(self, batch):
        return self.layer(batch).sum()

    def validation_step(self, batch):
        pass


def callback(**options):
    return relfit.RelfitCallback(REAL, **{"latent_shape": 2, "progress": False} | options)


def fit(callbacks, epochs, module=None, validate=False, resume=None, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saves = any(isinstance(each, ModelCheckpoint) for each in callbacks)
    trainer = lightning.Trainer(
        callbacks=callbacks, max_epochs=epochs, accelerator="cpu", enable_checkpointing=saves, **quiet | options
    )
    loader = torch.utils.data.DataLoader(REAL, batch_size=30)
    trainer.fit(module or Scripted(), loader, loader if validate else None, ckpt_path=resume)
    return trainer


def steps(judge):
    return [row["step"] for row in judge.monitor.history]


def saved_step(best):
    return torch.load(best.best_model_path, weights_only=True)["global_step"]


@pytest.mark.parametrize(
    ("schedule", "validation", "expected"),
    [
        ({"every_n_epochs": 5}, None, [10, 20]),
        ({"every_n_epochs": 5}, 1, [10, 20]),
        ({"every_n_epochs": 5}, 5, [10, 20]),
        ({"every_n_epochs": 5}, 3, [12, 24]),
        ({"every_n_steps": 7}, None, [7, 14, 21]),
        ({"every_n_steps": 7}, 1, [7, 14, 21]),
    ],
)
def test_it_counts_as_lightning_does_and_only_judged_steps_are_saved(schedule, validation, expected, tmp_path):
    judge, best = callback(**schedule), ModelCheckpoint(tmp_path, monitor=KEEP, save_top_k=-1)
    fit([best, EarlyStopping(KEEP), judge], 12, validate=bool(validation), check_val_every_n_epoch=validation or 1)
    assert steps(judge) == expected
    assert sorted(torch.load(path, weights_only=True)["global_step"] for path in tmp_path.glob("*.ckpt")) == expected
    assert saved_step(best) == judge.monitor.keep_step


@pytest.mark.parametrize(
    ("schedule", "expected"), [({"every_n_epochs": 3}, [6, 12, 18]), ({"every_n_steps": 5}, [5, 10, 15])]
)
def test_patience_counts_updates(schedule, expected):
    judge = callback(**schedule)
    trainer = fit([EarlyStopping(KEEP, patience=2), judge], 30, Scripted(lambda step: 1))
    assert (steps(judge), trainer.global_step) == (expected, expected[-1])


def test_a_saver_that_looks_less_often_takes_no_later_step_for_the_best(tmp_path):
    judge, best = callback(), ModelCheckpoint(tmp_path, monitor=KEEP, every_n_epochs=2)
    fit([best, judge], 4, Scripted(lambda step: {2: 3, 4: 1.5, 6: 0, 8: 3}[step]))
    assert (judge.monitor.keep_step, saved_step(best)) == (6, 4)


def test_a_run_that_is_killed_has_a_last_checkpoint(tmp_path):
    module = Scripted(lambda step: 1 if step < 8 else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit([ModelCheckpoint(tmp_path, monitor=KEEP, save_last=True), callback(every_n_steps=3)], 9, module)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] >= 6


def test_every_update_by_steps_reaches_the_logger(tmp_path):
    judge = callback(every_n_steps=3)
    fit([judge], 5, logger=CSVLogger(tmp_path, version=0))
    with (tmp_path / "lightning_logs" / "version_0" / "metrics.csv").open() as file:
        assert [int(row["step"]) for row in csv.DictReader(file)] == steps(judge) == [3, 6, 9]


def test_a_callback_that_never_ran_says_so():
    with pytest.warns(relfit.InputWarning, match="never ran"):
        fit([callback(every_n_epochs=5)], 2)
    with pytest.raises(relfit.InputError, match="not both"):
        callback(every_n_epochs=2, every_n_steps=2)


@pytest.mark.parametrize("key", [KEEP, "relfit/distance"])
def test_training_outlives_checkpoints_that_fail(key, tmp_path):
    judge, best = callback(report=tmp_path / "run.html"), ModelCheckpoint(tmp_path, monitor=key)
    module = Scripted(lambda step: {4: 2, 8: 0}.get(step, torch.nan))
    with pytest.warns(relfit.InputWarning, match="step 2 has failed"):
        fit([best, EarlyStopping(key), judge], 5, module)
    assert [row["status"] for row in judge.monitor.history] == ["failed", "first", "failed", "improved", "failed"]
    assert saved_step(best) == 8
    assert "Keep step 8" in (tmp_path / "run.html").read_text()


@pytest.mark.parametrize("precision", ["bf16-true", "64-true"])
def test_a_sampling_function_gets_latents_in_the_modules_type(precision):
    judge = callback(sample=lambda module, latents: module(latents))
    fit([judge], 1, precision=precision)
    assert judge.monitor.history[0]["status"] == "first"


@pytest.mark.parametrize(
    ("second", "key"), [({"name": "ema"}, "relfit/ema/distance"), ({"metric": "kid"}, "relfit/2/distance")]
)
def test_two_callbacks_keep_their_own_state_and_figures(second, key, tmp_path):
    before, after = ([callback(), callback(every_n_epochs=2, **second)] for _ in range(2))
    trainer = fit(before, 2)
    assert [float(trainer.callback_metrics[each]) for each in ("relfit/distance", key)] == pytest.approx(
        [each.monitor.history[-1]["distance"] for each in before]
    )
    trainer.save_checkpoint(tmp_path / "resume.ckpt")
    fit(after, 4, resume=tmp_path / "resume.ckpt")
    assert [steps(each) for each in after] == [[2, 4, 6, 8], [4, 8]]


def test_a_checkpoint_with_the_plain_state_key_resumes(tmp_path):
    fit([callback()], 2).save_checkpoint(path := tmp_path / "resume.ckpt")
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["callbacks"] = {"RelfitCallback": checkpoint["callbacks"][callback().state_key]}
    torch.save(checkpoint, path)
    fit([judge := callback()], 3, resume=path)
    assert steps(judge) == [2, 4, 6]


def test_the_saver_holds_the_checkpoint_to_keep(tmp_path):
    """A gain in one sample of sixty proves nothing."""
    judge, kept, nudged = callback(), ModelCheckpoint(tmp_path, monitor=KEEP), torch.eye(60, 1)
    fit([kept, judge], 4, Scripted(lambda step: 1 - nudged * {2: 0, 4: 0.1, 6: 0.2, 8: 0.1}[step]))
    assert (judge.monitor.history[2]["status"], judge.monitor.keep_step, saved_step(kept)) == ("unchanged", 6, 6)


def test_early_stopping_waits_for_the_monitors_rule():
    def shift(step):
        return 1 if step == 2 else max(1.2, 3 - step / 10)

    alone = relfit.Monitor(REAL, latent_shape=2)
    for step in range(2, 60, 2):
        alone.update(lambda latents, step=step: latents + shift(step))
        if alone.should_stop(2):
            break
    assert fit([EarlyStopping(KEEP, patience=2), callback()], 40, Scripted(shift)).global_step == step > 18


def test_following_is_logged():
    """The latents are the prompts' embeddings, and the reference's captions are its own rows."""
    asked = REAL.flip(0) + 0.1
    judge = callback(latent_shape=None, conditions=asked, prompts={"reference": REAL, "samples": asked})
    assert fit([judge], 1, Scripted(lambda step: 0)).callback_metrics["relfit/following"] == pytest.approx(1, abs=0.1)


class Learning(Scripted):
    """Its weights move at every step, and it notes those that it is judged with."""

    def __init__(self):
        super().__init__()
        self.offset, self.judged = torch.nn.Parameter(torch.full([2], 3.0)), {}

    def forward(self, latents):
        self.judged[self.global_step] = self.offset.tolist()
        return latents + self.offset

    def configure_optimizers(self):
        return torch.optim.SGD([self.offset], 0.1)

    def training_step(self, batch):
        return self.offset.square().sum()


@pytest.mark.skipif(not hasattr(lightning.pytorch.callbacks, "WeightAveraging"), reason="This Lightning has none.")
@pytest.mark.parametrize("by_epoch", [False, True])
@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize("when", [{}, {"validate": True}, {"every_n_steps": 3}])
def test_the_averaged_weights_that_are_saved_are_those_that_were_judged(when, is_first, by_epoch, tmp_path):
    averager = lightning.pytorch.callbacks.WeightAveraging()
    if by_epoch:
        averager.should_update = lambda step_idx=None, epoch_idx=None: epoch_idx is not None
    judge, module = callback(every_n_steps=when.get("every_n_steps")), Learning()
    saver = ModelCheckpoint(tmp_path, monitor="relfit/distance", save_top_k=-1)
    fit([*([judge, averager] if is_first else [averager, judge]), saver], 4, module, when.get("validate", False))
    saved = [torch.load(path, weights_only=True) for path in tmp_path.glob("*.ckpt")]
    assert {file["global_step"]: file["state_dict"]["offset"].tolist() for file in saved} == module.judged
    last = max(saved, key=lambda file: file["global_step"])
    raw = last["current_model_state"]["offset"].tolist()
    assert raw == pytest.approx([3 * 0.8 ** last["global_step"]] * 2)
    assert raw != module.judged[last["global_step"]]


def test_the_picture_of_a_loss_reaches_tensorboard(digits, tmp_path):
    real, made = digits.images[::10], torch.tensor(digits.images[1::10])
    batches = {2: made, 4: made[:100].repeat(5, 1, 1, 1)}
    options = {"sample_batch_size": 500, "progress": False}
    judge = relfit.RelfitCallback(real, sample=lambda module, count: batches[module.global_step], **options)
    fit([judge], 2, logger=TensorBoardLogger(tmp_path, version=0))
    events = EventAccumulator(str(tmp_path / "lightning_logs" / "version_0"))
    (picture,) = events.Reload().Images("relfit/losses")
    assert (picture.step, picture.width) == (4, 150 + 5 * 66)
