"""The public Lightning classes, under a Trainer that the user made."""

from functools import partial
from pathlib import Path

import own_parts
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader

import airi_lightning as airi
from airi_lightning import plugins
from airi_lightning.networks.weights import load_network

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CASE = {"sky": "points-0", "size": 32, "hours": 0.1}
NOISY = own_parts.Pairs().noisy


def trainer(**settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(**{**quiet, "accelerator": "cpu", "enable_checkpointing": False, **settings})


def loader():
    return DataLoader(own_parts.Pairs(), 2)


def patches(**settings):
    sizes = {"patch": 16, "batch_size": 2, "steps_per_epoch": 2, "validation_samples": 2}
    return airi.DenoisingDataModule({"procedural_count": 1}, **sizes | settings)


class Watcher(pl.Callback):
    def __init__(self):
        self.rates, self.batches = [], []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append([group["lr"] for group in optimizer.param_groups])

    def on_train_batch_start(self, trainer, module, batch, index):
        self.batches.append(float(batch[0].double().sum()))


def rates(module, **settings):
    watcher = Watcher()
    trainer(callbacks=[watcher], **settings).fit(module, loader())
    return torch.tensor(watcher.rates).T.squeeze(0).tolist()


@pytest.mark.parametrize(
    ("settings", "steps"),
    [
        ({"max_steps": 10}, 10),
        ({"max_epochs": 4, "accumulate_grad_batches": 4}, 4),
        ({"max_epochs": 2, "accumulate_grad_batches": 3}, 4),
        ({"max_epochs": 9, "max_steps": 5}, 5),
    ],
)
def test_the_rate_falls_to_zero_over_the_optimisers_steps(settings, steps):
    found = rates(airi.DenoiserModule(own_parts.Tiny(), learning_rate=0.1), **settings)
    assert found == pytest.approx([0.1 * (1 - k / steps) for k in range(steps)])


def test_each_of_a_networks_groups_warms_up_and_halves_from_its_own_rate():
    network = own_parts.Tiny()
    network.parameter_groups = lambda rate: [
        {"params": network.first.parameters()},
        {"params": network.last.parameters(), "lr": 3 * rate},
    ]
    settings = {"learning_rate": 0.1, "warmup_steps": 2, "halve_every": 1}
    module = airi.DenoiserModule(network, optimizer=torch.optim.SGD, **settings)
    slow, fast = rates(module, max_epochs=2)
    assert slow == pytest.approx([0.05, 0.1, 0.1, 0.1] + [0.05] * 4)
    assert fast == pytest.approx([3 * rate for rate in slow])
    assert isinstance(module.trainer.optimizers[0], torch.optim.SGD)


def test_a_scheduler_is_told_the_length_of_the_run():
    cosine = torch.optim.lr_scheduler.CosineAnnealingLR
    module = airi.DenoiserModule(own_parts.Tiny(), learning_rate=1e-2, scheduler=cosine)
    assert rates(module, max_steps=3) == pytest.approx([1e-2, 7.5e-3, 2.5e-3])


@pytest.mark.parametrize("workers", [0, 1])
def test_every_epoch_has_new_samples(workers):
    watcher = Watcher()
    module = airi.DenoiserModule(own_parts.Tiny())
    trainer(max_epochs=3, callbacks=[watcher], limit_val_batches=0).fit(
        module, patches(workers=workers)
    )
    by_hand = patches().train_dataloader()
    assert watcher.batches == [float(b[0].double().sum()) for _ in range(3) for b in by_hand]
    assert len(set(watcher.batches)) == 6


def test_validate_test_and_predict_give_true_numbers():
    identity = nn.Conv2d(1, 1, 1, bias=False)
    nn.init.ones_(identity.weight)
    module, data = airi.DenoiserModule(identity, positive=False), own_parts.Pairs()
    for stage, run in (("val", trainer().validate), ("test", trainer().test)):
        (scores,) = run(module, loader(), verbose=False)
        assert scores[f"{stage}/snr"] == pytest.approx(airi.snr(data.noisy, data.clean), abs=1e-3)
        error = float((data.noisy - data.clean).abs().mean()) / 1e-4
        assert scores[f"{stage}/loss"] == pytest.approx(error, rel=1e-4)
        assert scores[f"{stage}/jacobian"] == pytest.approx(1, abs=1e-4)
    torch.testing.assert_close(torch.cat(trainer().predict(module, loader())), data.noisy)
    data = patches(batch_size=16, validation_samples=16)
    ((noisy, clean, _),) = data.test_dataloader()
    (scores,) = trainer().test(module, data, verbose=False)
    assert scores["test/snr"] == pytest.approx(airi.snr(noisy, clean), abs=1e-3)
    assert not torch.equal(clean, next(iter(data.val_dataloader())).clean)


def test_a_checkpoint_loads_as_the_module_that_was_saved():
    Path("start").write_bytes(b"")
    airi.DenoiserModule(own_parts.Tiny(2, 0.1)).save_weights("start")
    settings = {"sigma": 2e-4, "averaging": 0.5, "kappa": 0.1, "initial_weights": Path("start")}
    module = airi.DenoiserModule(own_parts.Tiny(2, 0.1), loss=nn.HuberLoss(), **settings)
    fitting = trainer(max_steps=12)
    fitting.fit(module, loader())
    fitting.save_checkpoint("a.ckpt")
    Path("start").unlink()
    with pytest.raises(airi.AiriError, match="allow_plugin..own_parts"):
        airi.DenoiserModule.load_from_checkpoint("a.ckpt")
    given = {"network": own_parts.Tiny(2, 0.1), "loss": nn.HuberLoss()}
    with plugins.allowing(["own_parts"]):
        loaded, stored = (
            airi.DenoiserModule.load_from_checkpoint("a.ckpt"),
            airi.load_denoiser("a.ckpt"),
        )
    again = airi.DenoiserModule.load_from_checkpoint("a.ckpt", **given)
    expected = module.eval()(NOISY)
    assert torch.equal(loaded.eval()(NOISY), expected)
    assert torch.equal(again.eval()(NOISY), expected)
    torch.testing.assert_close(stored(NOISY[0, 0], 2e-4), expected[0, 0].detach())
    assert torch.equal(module.averaged.norm.running_mean, module.network.norm.running_mean)
    assert trainer().validate(again, loader(), verbose=False)[0]["val/loss"] > 0
    with pytest.raises(airi.AiriError, match="pass loss="):
        trainer().validate(loaded, loader())


def test_a_subclass_keeps_its_own_arguments():
    small = {"architecture": {"name": "dncnn", "depth": 2, "width": 2}, "sigma": 1e-4}
    fitting = trainer()
    fitting.strategy.connect(airi.UnrolledModule(solver_weight=0.25, **small))
    fitting.save_checkpoint("a.ckpt")
    assert airi.UnrolledModule.load_from_checkpoint("a.ckpt").solver_weight == 0.25


def test_early_stopping_a_plateau_and_a_trial_run():
    plateau = partial(torch.optim.lr_scheduler.ReduceLROnPlateau, patience=0)
    module = airi.DenoiserModule(own_parts.Tiny(), loss=own_parts.constant_loss, scheduler=plateau)
    trainer(fast_dev_run=True).fit(module, patches())
    fitting = trainer(max_epochs=20, callbacks=[pl.callbacks.EarlyStopping("val/loss", patience=2)])
    fitting.fit(module, loader(), loader())
    assert fitting.current_epoch == 3
    assert fitting.optimizers[0].param_groups[0]["lr"] == pytest.approx(1e-5)


class Foreign(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = load_network("dncnn-l1").network

    def forward(self, x):
        return self.network(x)

    def validation_step(self, batch, index):
        pass


def test_the_callback_scores_a_foreign_module_as_the_same_network_in_ours():
    def scores(module, **settings):
        callback = airi.ImagingComparison([CASE], {"dirty": own_parts.Scaled()}, 2, **settings)
        (found,) = trainer(callbacks=[callback]).validate(module, loader(), verbose=False)
        return {name: value for name, value in found.items() if name.startswith("imaging")}

    ours = scores(airi.DenoiserModule(Foreign().network), metrics=[own_parts.peak_error])
    assert ours == scores(Foreign(), input_noise=1.0, metrics=[own_parts.peak_error])
    assert ours["imaging/airi/snr"] > ours["imaging/dirty/snr"]
    assert ours["imaging/airi/peak_error"] < ours["imaging/dirty/peak_error"]
    own = scores(Foreign(), methods=lambda module: {"same": own_parts.Scaled()})
    assert own["imaging/same/snr"] == own["imaging/dirty/snr"]
    with pytest.raises(airi.AiriError, match="input_noise"):
        scores(Foreign())


def test_the_callback_serves_an_end_to_end_network_as_its_saved_weights_image():
    module, callback = airi.UNetModule(own_parts.Tiny()), airi.ImagingComparison([CASE], [])
    fitting = trainer(max_epochs=1, callbacks=[callback])
    fitting.fit(module, loader())
    module.save_weights("unet.safetensors")
    case = airi.Case(**CASE)
    with plugins.allowing(["own_parts"]):
        result = airi.solve(case.problem(), airi.UNet(weights="unet.safetensors"))
    logged = float(fitting.callback_metrics["imaging/unet/snr"])
    assert logged == pytest.approx(airi.snr(result.model, case.truth), abs=1e-4)
