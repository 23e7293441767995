"""A real GAN on points in the plane, small enough to train in a test."""

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader

import relfit

REAL = 2 + 0.5 * torch.randn(320, 2, generator=torch.Generator().manual_seed(0))


class TinyGan(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.automatic_optimization = False
        self.generator = nn.Sequential(nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 2))
        self.discriminator = nn.Sequential(nn.Linear(2, 16), nn.LeakyReLU(0.2), nn.Linear(16, 1))
        self.against_noise = relfit.RelativeFit()

    def forward(self, latents):
        return self.generator(latents)

    def configure_optimizers(self):
        return [
            torch.optim.Adam(net.parameters(), 5e-3, betas=(0.5, 0.9)) for net in (self.discriminator, self.generator)
        ]

    def training_step(self, real):
        for optimiser, fake_target in zip(self.optimizers(), (0, 1), strict=True):
            optimiser.param_groups[0]["lr"] = 5e-3 * 0.7 ** max(0, self.current_epoch - 3)  # so that it settles
            scores = self.discriminator(torch.cat([real, self(torch.randn(len(real), 4))])).chunk(2)
            optimiser.zero_grad()
            self.manual_backward((scores[0] - 1).square().mean() + (scores[1] - fake_target).square().mean())
            optimiser.step()

    def validation_step(self, real):
        self.against_noise.update(p=torch.randn_like(real) - 3, q=self(torch.randn(len(real), 4)), reference=real)

    def on_validation_epoch_end(self):
        self.log("against noise", self.against_noise.compute()["statistic"].float())
        self.against_noise.reset()


def fit(folder, *, epochs=40, validate=False, resume=None, callback=None, patience=3, **trainer_options):
    options = {"latent_shape": 4, "report": folder / "run.html", "progress": False} | (callback or {})
    callback = relfit.RelfitCallback(REAL, **options)
    best = ModelCheckpoint(folder, monitor="relfit/keep_score", enable_version_counter=False)
    trainer = lightning.Trainer(
        max_epochs=epochs,
        callbacks=[best, EarlyStopping("relfit/keep_score", patience=patience), callback],
        logger=CSVLogger(folder, version=0),
        accelerator="cpu",
        enable_progress_bar=False,
        enable_model_summary=False,
        log_every_n_steps=1,
        **trainer_options,
    )
    loader = DataLoader(REAL, batch_size=32)
    trainer.fit(TinyGan(), loader, loader if validate else None, ckpt_path=resume)
    return trainer, callback.monitor, best
