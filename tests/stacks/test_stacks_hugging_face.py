"""Hugging Face's Trainer and Accelerate: fit, checkpoint and resume."""

import pytest
import torch

from tests.stacks.rig import (
    INPUTS,
    OPTIMIZERS,
    TARGETS,
    Net,
    assert_learned,
    batch,
    build,
    flat,
    optimizer_for,
    pairs,
    some_pairs,
    train,
)
from torch_slip import SLIPAdam
from torch_slip.constraints import L2Ball
from torch_slip.errors import ConstraintError

accelerate = pytest.importorskip("accelerate")
transformers = pytest.importorskip("transformers")

ROWS = [{"inputs": inputs, "labels": labels} for inputs, labels in zip(INPUTS, TARGETS)]
TOKENS = torch.arange(16 * 8).view(16, 8) % 11


@pytest.fixture(autouse=True)
def own_accelerator_state(monkeypatch):
    """Accelerate keeps its settings for the life of the process, and some in the environment."""
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")
    yield
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    accelerate.state.GradientState._reset_state()


class WithLoss(torch.nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, inputs, labels):
        return {"loss": self.net.loss(inputs, labels)}


class Check(transformers.TrainerCallback):
    def __init__(self, check):
        self.check, self.calls = check, 0

    def on_optimizer_step(self, *_, **__):
        self.check()
        self.calls += 1


def fit(path, model, data, check, arguments, resume=False, **optimizer):
    """Train for 10 steps, or resume from the checkpoint after 6."""
    settings = transformers.TrainingArguments(
        path,
        max_steps=10,
        save_steps=6,
        warmup_steps=2,
        per_device_train_batch_size=8,
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
        **arguments,
    )
    callback = Check(check)
    trainer = transformers.Trainer(
        model, settings, train_dataset=data, callbacks=[callback], **optimizer
    )
    trainer.train(str(path / "checkpoint-6") if resume else None)
    assert callback.calls == (4 if resume else 10)


@pytest.mark.parametrize(
    ("kind", "name", "by_class"), [(*pair, i % 2 == 0) for i, pair in enumerate(pairs(2))]
)
def test_the_trainer_resumes_bit_for_bit(tmp_path, kind, name, by_class):
    arguments = {"gradient_accumulation_steps": 2, "weight_decay": 0.01, "bf16": not by_class}
    straight, resumed = Net(kind), Net(kind, seed=1)
    for net in (straight, resumed):
        cls, options = OPTIMIZERS[name]
        options = options | {"constraints": net.constraints(), "on_infeasible": "raise"}
        if by_class:
            given = {"optimizer_cls_and_kwargs": (cls, options)}
        else:
            given = {"optimizers": (cls(net.parameters(), **options), None)}
        fit(tmp_path, WithLoss(net), ROWS, net.assert_feasible, arguments, net is resumed, **given)
    assert torch.equal(flat(resumed), flat(straight))
    assert_learned(resumed)


@pytest.mark.filterwarnings("error::torch_slip.errors.RestoredWarning")
@pytest.mark.parametrize(("kind", "name"), [("box", "muon"), ("mix", "muon"), ("mix", "adam")])
def test_the_trainer_with_wrapped_optimizers_and_the_default_of_restoring(tmp_path, kind, name):
    straight, resumed = Net(kind), Net(kind, seed=1)
    for net in (straight, resumed):
        given = optimizer_for(net, name, on_infeasible="restore"), None
        fit(
            tmp_path, WithLoss(net), ROWS, net.assert_feasible, {}, net is resumed, optimizers=given
        )
    assert torch.equal(flat(resumed), flat(straight))
    assert_learned(resumed)


def test_accelerate_prepares_and_resumes_wrapped_optimizers(tmp_path):
    accelerator = accelerate.Accelerator(cpu=True)
    model, optimizer = accelerator.prepare(*build("box", "muon"))
    train(model, optimizer, 5)
    accelerator.save_state(tmp_path)
    train(model, optimizer, 5, start=5)
    straight = flat(model)
    accelerator.load_state(tmp_path)
    train(model, optimizer, 5, start=5)
    assert torch.equal(flat(model), straight)
    assert_learned(model)


def language_model():
    torch.manual_seed(0)
    sizes = {"vocab_size": 12, "n_positions": 8, "n_embd": 8, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)
    return transformers.GPT2LMHeadModel(config)


@pytest.mark.parametrize("checkpointing", [False, True])
def test_a_language_model_with_tied_weights_and_a_constraint_on_its_output(tmp_path, checkpointing):
    data, ends = [{"input_ids": row, "labels": row} for row in TOKENS], []
    for resume in (False, True):
        model = language_model()
        start, peaks = flat(model), []

        def forgetting(model=model):
            """The loss on token 11, which the training text never has, may hardly rise."""
            mode = model.training
            try:
                return -model.eval()(TOKENS[:2]).logits.log_softmax(-1)[..., 11].mean() - 2.52
            finally:
                model.train(mode)

        def check(model=model, start=start, peaks=peaks, forgetting=forgetting):
            peaks.append([(flat(model) - start).double().norm().item() - 0.15, forgetting().item()])
            assert max(peaks[-1]) < 0

        ball = L2Ball(model.parameters(), 0.15, center=model.parameters())
        optimizer = SLIPAdam(model.parameters(), [ball, forgetting], 0.003, on_infeasible="raise")
        if checkpointing:
            model.gradient_checkpointing_enable()
        fit(tmp_path, model, data, check, {}, resume, optimizers=(optimizer, None))
        assert min(map(max, zip(*peaks))) > -0.02
        ends.append(flat(model))
    assert torch.equal(*ends)


def test_the_trainer_passes_on_the_refusal_of_dropout(tmp_path):
    model = language_model().eval()
    optimizer = SLIPAdam(model.parameters(), [lambda: model(TOKENS).logits.mean() - 9])
    data = [{"input_ids": row, "labels": row} for row in TOKENS]
    with pytest.raises(ConstraintError, match="Dropout in training mode"):
        fit(tmp_path, model, data, None, {}, optimizers=(optimizer, None))


def accelerated(kind, name, seed, precision):
    accelerator = accelerate.Accelerator(
        cpu=True, mixed_precision=precision, gradient_accumulation_steps=2
    )
    model, optimizer = build(kind, name, seed=seed)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(k / 2, 1))
    model, optimizer, scheduler = accelerator.prepare(model, optimizer, scheduler)

    def run(steps):
        for step in range(2 * steps):
            with accelerator.accumulate(model):
                accelerator.backward(model.loss(*batch(step)))
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), 1.0)
                optimizer.step()
                scheduler.step()
                optimizer.zero_grad()
            model.assert_feasible()
        return optimizer.optimizer.info.step

    return accelerator, model, run


@some_pairs(0)
@pytest.mark.parametrize("precision", ["no", "bf16"])
def test_accelerate_resumes_bit_for_bit(tmp_path, kind, name, precision):
    accelerator, straight, run = accelerated(kind, name, 0, precision)
    run(6)
    accelerator.save_state(tmp_path)
    assert run(4) == 10
    accelerator, resumed, run = accelerated(kind, name, 1, precision)
    accelerator.load_state(tmp_path, load_kwargs={"weights_only": True})
    assert run(4) == 10
    assert torch.equal(flat(resumed), flat(straight))
    assert_learned(resumed)


@some_pairs(1)
def test_accelerate_may_take_over_a_run_in_progress(kind, name):
    plain, optimizer = build(kind, name)
    train(plain, optimizer, 8)
    model, optimizer = build(kind, name)
    train(model, optimizer, 4)
    train(*accelerate.Accelerator(cpu=True).prepare(model, optimizer), 4, start=4)
    assert torch.equal(flat(model), flat(plain))


@pytest.mark.parametrize("kind", ["ball", "callable"])
def test_swapped_parameters_are_refused_until_the_constraints_follow(kind):
    old, new = Net(kind), Net(kind)
    optimizer = accelerate.Accelerator(cpu=True).prepare(optimizer_for(old, "adam"))
    train(old, optimizer, 1)
    optimizer._switch_parameters(dict(zip(old.parameters(), new.parameters())))
    with pytest.raises(ConstraintError, match="depends on no optimized parameter"):
        train(new, optimizer, 1)
    optimizer.optimizer.constraints[:] = new.constraints()
    train(new, optimizer, 8)
    assert_learned(new)
