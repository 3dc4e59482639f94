"""A residual series of two networks, after R2D2. Run this file to train it."""

import argparse
from functools import partial

import pytorch_lightning as pl
import torch
from torch import nn

import airi_lightning as airi

PIXELS = (-2, -1)


def make_series():
    return nn.ModuleList(airi.ResidualUNet(width=4, blocks=1, in_channels=2) for _ in range(2))


def in_sky_units(residual, normal):
    """From Jy/beam to Jy/pixel, by the factor with which it best fits the data."""
    curvature = (residual * normal(residual)).sum(PIXELS, keepdim=True)
    return residual * residual.square().sum(PIXELS, keepdim=True) / curvature.clamp_min(1e-30)


def run(stages, dirty, normal):
    """Each stage corrects the image so far, from that image and its residual dirty image."""
    image = in_sky_units(dirty, normal)
    for stage in stages:
        residual = in_sky_units(dirty - normal(image), normal)
        image = stage(torch.cat([image, residual], 1))
    return image


class LastStage(pl.LightningModule):
    """Trains the last of `stages`, on what the others leave."""

    def __init__(self, stages):
        super().__init__()
        self.stages = stages
        stages[:-1].requires_grad_(False)

    def training_step(self, batch):
        sky, dirty, psf = batch
        error = run(self.stages, dirty, partial(airi.convolve_with_psf, psf=psf)) - sky
        return (error.norm(dim=PIXELS) / (sky.norm(dim=PIXELS) + 1e-6)).mean()

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.stages[-1].parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, self.trainer.max_steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def train(size, steps, hours):
    skies = {"zoom": (size / 256, size / 128), "procedural_count": steps // 5 + 1}
    observation = {"size": size, "hours": hours, "pointings": 4}
    series = make_series()
    for stage in range(len(series)):
        data = airi.ObservedSkyDataModule(skies, observation, batch_size=4, seed=stage)
        trainer = pl.Trainer(max_steps=steps, devices=1, logger=False, enable_checkpointing=False)
        trainer.fit(LastStage(series[: stage + 1]), data.train_dataloader())
    torch.save(series.state_dict(), "series.pt")


def reconstruct(problem, on_step=None, weights="series.pt", stages=2):
    """The method that `airi evaluate` and `airi image` run."""
    series = make_series().to(problem.dirty.device)
    series.load_state_dict(torch.load(weights, "cpu", weights_only=True))
    image = run(series[:stages], problem.dirty.float()[None, None], problem.normal)
    return airi.Solution(problem.masked(image[0, 0]), stages, "completed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64, help="pixels a side")
    parser.add_argument("--steps", type=int, default=400, help="for each stage")
    parser.add_argument("--hours", type=float, default=1.0, help="of MeerKAT")
    pl.seed_everything(0)
    train(**vars(parser.parse_args()))
