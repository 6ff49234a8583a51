"""``Expected`` under Lightning and Hugging Face."""

import pytest
import torch

from tests.expected.problems import Plane
from torch_slip import SLIPAdam


class Module(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.plane = Plane(start=0.5)
        self.w = self.plane.w

    def forward(self, x):
        return {"loss": self.plane.loss()}


def is_at_the_optimum(plane):
    return plane.truth() < 1 and plane.loss() < 1.2 * 1.125


def test_lightning(tmp_path):
    lightning = pytest.importorskip("lightning")

    class Task(Module, lightning.LightningModule):
        def training_step(self, batch):
            return self(batch)["loss"]

        def configure_optimizers(self):
            limit = self.plane.limit(batches=torch.arange(2048).split(256))
            return SLIPAdam(self.parameters(), limit, lr=0.05)

    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", default_root_dir=tmp_path, **quiet)
    trainer.fit(task := Task(), torch.utils.data.DataLoader(range(80)))
    assert is_at_the_optimum(task.plane) and trainer.optimizers[0].info.expected[0].inside


def test_hugging_face_with_accumulation(tmp_path):
    transformers = pytest.importorskip("transformers")
    model = Module()
    limit = model.plane.limit(batches=torch.arange(2048).split(256))
    options = {"use_cpu": True, "report_to": "none", "disable_tqdm": True, "save_strategy": "no"}
    arguments = transformers.TrainingArguments(
        tmp_path, max_steps=80, gradient_accumulation_steps=2, **options
    )
    transformers.Trainer(
        model,
        arguments,
        train_dataset=[{"x": 0.0}] * 160,
        optimizer_cls_and_kwargs=(SLIPAdam, {"constraints": [limit], "lr": 0.1}),
    ).train()
    assert is_at_the_optimum(model.plane)
