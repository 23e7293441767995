import csv
import pickle

import pytest
import torch

import relfit
from tests.relfit.training import tiny_gan

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("validate", [False, True])
def test_lightning_saves_and_stops_by_the_monitor(tmp_path, validate):
    trainer, monitor, best = tiny_gan.fit(tmp_path, validate=validate)
    assert "improved" in [row["status"] for row in monitor.history]
    assert (monitor.should_stop(3), trainer.current_epoch < 40) == (True, True)
    assert torch.load(best.best_model_path, weights_only=True)["global_step"] == monitor.keep_step
    with (tmp_path / "lightning_logs" / "version_0" / "metrics.csv").open() as file:
        logged = [float(row["relfit/distance"]) for row in csv.DictReader(file) if row["relfit/distance"]]
    assert logged == pytest.approx([row["distance"] for row in monitor.history])
    assert f"Keep step {monitor.keep_step}." in (tmp_path / "run.html").read_text()
    assert not validate or trainer.callback_metrics["against noise"] > 5


def test_lightning_resumes_the_monitor(tmp_path):
    trainer, before, _ = tiny_gan.fit(tmp_path, epochs=2)
    trainer.save_checkpoint(tmp_path / "resume.ckpt")
    _, after, _ = tiny_gan.fit(tmp_path, epochs=3, resume=tmp_path / "resume.ckpt")
    assert (after.history[:2], len(after.history)) == (before.history, 3)


def test_the_metric_accumulates_images_and_resets(digits):
    sets = {"p": slice(0, 90), "q": slice(1, None, 50), "reference": slice(2, None, 40)}
    metric = relfit.RelativeFit()
    for name, rows in sets.items():
        for batch in (torch.tensor(digits.images[rows]) / 255).split(32):
            metric(**{name: batch})
    expected = relfit.rel_mmd(*(digits.features[rows] for rows in sets.values()))
    assert pickle.loads(pickle.dumps(metric)).compute()["statistic"] == pytest.approx(expected.statistic, rel=1e-4)
    metric.reset()
    metric.update(p=digits.images[:30])
    with pytest.raises(relfit.InputError, match="No samples were added for q and reference"):
        metric.compute()
    with pytest.raises(relfit.InputError, match="far outside"):
        metric.update(q=digits.images[:30] / 127.5 - 1)


def test_the_metric_audits_across_its_batches(digits):
    metric = relfit.RelativeFit(independent=True)
    for start in (0, 30):
        metric.update(p=digits.images[:30], q=digits.images[100 + start :][:30], reference=digits.images[start:][:30])
    with pytest.warns(relfit.InputWarning) as caught:
        metric.compute()
    said = " ".join(str(warning.message) for warning in caught)
    assert "p: 30 of 60 samples are exact duplicates" in said
    assert "p shares 30 identical samples with the reference" in said
