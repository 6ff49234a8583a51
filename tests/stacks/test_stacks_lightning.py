"""Lightning's Trainer: fit, checkpoint and resume."""

import warnings

import pytest
import torch

from tests.stacks.rig import (
    Net,
    assert_learned,
    batch,
    flat,
    optimizer_for,
    pairs,
    some_pairs,
    train,
)
from torch_slip.constraints import L2Ball
from torch_slip.errors import RestoredWarning

lightning = pytest.importorskip("lightning")
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Task(lightning.LightningModule):
    def __init__(self, kind, name, seed=0, **options):
        super().__init__()
        self.net, self.name, self.options, self.checked = Net(kind, seed), name, options, 0

    def training_step(self, data, _):
        return self.net.loss(*data)

    def on_train_batch_end(self, *_):
        self.net.assert_feasible()
        self.checked += 1

    def configure_optimizers(self):
        optimizer = optimizer_for(self.net, self.name, **self.options)
        return [optimizer], [{"scheduler": warm_up(optimizer), "interval": "step"}]


def warm_up(optimizer):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(k / 2, 1) * 0.95**k)


def fit(task, epochs, checkpoint=None, **options):
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    loader = torch.utils.data.DataLoader([batch(step) for step in range(4)], batch_size=None)
    trainer.fit(task, loader, ckpt_path=checkpoint, weights_only=True)
    return trainer


def assert_resumes(path, kind, name, **options):
    straight, resumed = Task(kind, name), Task(kind, name, seed=1)
    if options.get("precision") == "64-true":
        resumed.double()  # Lightning loads the weights before it converts the model.
    fit(straight, 4, **options)
    fit(Task(kind, name), 2, **options).save_checkpoint(path / "last.ckpt")
    fit(resumed, 4, path / "last.ckpt", **options)
    assert (straight.checked, resumed.checked) == (16, 8)
    assert torch.equal(flat(resumed), flat(straight))
    assert_learned(resumed.net)
    return resumed.net


@pytest.mark.parametrize("kind", ["mix", "box"])
def test_wrapped_optimizers_resume(tmp_path, kind):
    assert_resumes(tmp_path, kind, "muon", gradient_clip_val=1.0)


@pytest.mark.parametrize("name", ["adam", "muon"])
def test_a_fit_that_may_restore_never_has_to(name):
    task = Task("mix", name, on_infeasible="restore")
    with warnings.catch_warnings(action="error", category=RestoredWarning):
        fit(task, 4)
    assert_learned(task.net)


@some_pairs(0)
def test_a_resumed_fit_equals_the_plain_loop(tmp_path, kind, name):
    fitted, plain = assert_resumes(tmp_path, kind, name), Net(kind)
    optimizer = optimizer_for(plain, name)
    train(plain, optimizer, 16, warm_up(optimizer))
    assert torch.equal(flat(fitted), flat(plain))


@pytest.mark.parametrize(
    ("kind", "name", "precision"),
    [(*pair, ["bf16-mixed", "bf16-true", "64-true"][i // 3]) for i, pair in enumerate(pairs(1))],
)
def test_precision_accumulation_and_clipping(tmp_path, kind, name, precision):
    options = {"precision": precision, "accumulate_grad_batches": 2, "gradient_clip_val": 1.0}
    assert_resumes(tmp_path, kind, name, **options)


def test_a_centre_taken_too_late_is_reported_and_one_from_init_is_kept(tmp_path):
    class Anchored(Task):
        def __init__(self, early):
            super().__init__("none", "adam")
            self.center = [p.detach().clone() for p in self.parameters()] if early else None

        def configure_optimizers(self):
            ball = L2Ball(self.parameters(), 0.3, center=self.center or self.parameters())
            return optimizer_for(self.net, "adam", constraints=[ball])

    fit(Anchored(early=False), 1).save_checkpoint(tmp_path / "last.ckpt")
    with pytest.warns(UserWarning, match=r"exactly at the center of constraint 0 \(L2Ball\)"):
        fit(Anchored(early=False), 2, tmp_path / "last.ckpt")
    task = Anchored(early=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The run resumes")
        fit(task, 2, tmp_path / "last.ckpt")
    assert 0.29 < (flat(task) - flat(Net("none"))).double().norm() < 0.3


@pytest.mark.parametrize(("kind", "name"), [("ball", "adam"), ("callable", "momentum")])
def test_float16_with_a_scaler(kind, name):
    class Scaled(lightning.pytorch.plugins.MixedPrecision):
        def __init__(self):
            super().__init__("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=2.0**21))

    task = Task(kind, name)
    (optimizer,) = fit(task, 4, plugins=[Scaled()]).optimizers
    assert 0 < optimizer.info.step < task.checked == 16
    assert_learned(task.net)


@pytest.mark.parametrize(("kind", "name"), [("mix", "adam"), ("callable", "sgd")])
def test_manual_optimization_with_two_optimizers(kind, name):
    class Alternating(Task):
        def training_step(self, data, _):
            for optimizer in self.optimizers():
                with self.toggled_optimizer(optimizer):
                    optimizer.zero_grad()
                    self.manual_backward(self.net.loss(*data) - self.extra.sum())
                    optimizer.step()
                assert self.extra.double().norm() < 0.1
            assert optimizer.info.step == self.checked + 1

        def configure_optimizers(self):
            second = optimizer_for(None, name, [self.extra], [L2Ball(self.extra, 0.1)])
            return optimizer_for(self.net, name), second

    task = Alternating(kind, name)
    task.extra, task.automatic_optimization = torch.nn.Parameter(torch.zeros(2)), False
    fit(task, 3)
    assert task.checked == 12 and task.extra.norm() > 0.099
    assert_learned(task.net)


def test_a_hook_tightens_a_limit_each_epoch():
    class Tightening(Task):
        def on_train_epoch_start(self):
            self.ball = self.optimizers().constraints[0]
            self.ball.radius -= 0.1

        def on_train_batch_end(self, *_):
            assert flat(self).double().norm() < self.ball.radius

        def on_train_epoch_end(self):
            with torch.inference_mode():
                self.log("multiplier", self.optimizers().info.multipliers[0])

    task = Tightening("ball", "adam", on_infeasible="restore")
    with pytest.warns(RestoredWarning) as caught:
        trainer = fit(task, 3)
    assert [warning.category for warning in caught].count(RestoredWarning) == 1
    assert task.ball.radius == pytest.approx(0.7) and trainer.callback_metrics["multiplier"] > 0
