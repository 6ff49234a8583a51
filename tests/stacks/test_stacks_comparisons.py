"""The examples that stand beside a peer, at tiny settings."""

import importlib
import re
from pathlib import Path

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from torch_slip import Constrained

TINY_LM = ["--steps=3", "--blocks=1", "--length=8", "--batch-size=1", "--held-out=10"]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")

    def load(name, *needs):
        for library in needs:
            pytest.importorskip(library)
        return importlib.import_module(name)

    return load


def after_constrained_steps(read):
    def hook(optimizer, *_):
        if isinstance(optimizer, Constrained):
            read(optimizer.param_groups)

    return register_optimizer_step_post_hook(hook)


def test_tuning_prefers_a_setting_that_ends_inside_and_reports_new_seeds(example):
    shared = example("_tuning")

    def train(method, seed, weight):
        return shared.Run(weight, {"seed": seed}, values={1: 1 / weight})

    methods = {"some": shared.grid(weight=[8, 1, 4]), "none": shared.grid(weight=[2, 1])}
    _, results = shared.compare(train, methods, 0.3, 2)
    assert [(run.validation, run.columns["seed"]) for run in results["some"]] == [(4, 1), (4, 2)]
    assert results["none"][0].validation == 1


def test_the_gpt_learns_under_its_cap(example, tmp_path):
    norms = []
    flags = ["--steps=10", "--cap=1", "--lr=0.04", "--adam-lr=0.03", "--seeds=1"]
    (tmp_path / "text").write_text(example("_tuning").MANUAL[:8000], "utf-8")
    with after_constrained_steps(
        lambda groups: norms.append(max(torch.linalg.svdvals(m)[0] for m in groups[0]["params"]))
    ):
        results = example("muon_gpt").main(
            [*flags, f"--text={tmp_path / 'text'}", f"--plot={tmp_path / 'plot.png'}"]
        )
    ours, clipped, free = (runs[0].columns for runs in results.values())
    assert len(norms) == 20 and 0.99 < max(norms) < 1
    assert clipped["largest norm"] == pytest.approx(1, abs=1e-4) and free["largest norm"] > 1.1
    assert ours["test loss"] < min(3.6, 1.03 * clipped["test loss"])  # It starts near log(256).
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_pruning_keeps_the_share_of_gates_that_open(example, tmp_path):
    prune, log_odds = example("prune_l0", "sklearn"), []
    flags = [
        "--steps=100",
        "--budget=0.3",
        "--lr=0.03",
        "--gate-lr=0.3",
        "--dual-lr=1",
        "--seeds=1",
    ]
    with after_constrained_steps(
        lambda groups: log_odds.append(torch.nn.utils.parameters_to_vector(groups[1]["params"]))
    ):
        results = prune.main([*flags, f"--plot={tmp_path / 'plot.png'}"])
    ours = results["Constrained"][0].columns
    assert ours["steps outside, %"] == 0 and ours["test accuracy, %"] > 90

    # Drawing the last gates checks the formula for their density.
    layer = prune.GatedLinear(len(log_odds[-1]), 100)
    layer.log_odds.data[:] = log_odds[-1].detach()
    drawn = (layer.gates() > 0).float().mean().item()
    assert drawn == pytest.approx(ours["last density, %"] / 100, abs=0.002) and 0.25 < drawn < 0.302


def test_distilgpt2_learns_within_its_budget(example, tmp_path, capsys, monkeypatch):
    script, tested = example("finetune_within_kl", "transformers", "peft"), []
    certify = script.certify
    monkeypatch.setattr(script, "certify", lambda *both: tested.extend(both[1]) or certify(*both))
    (tmp_path / "new").write_text("Fog at dawn, sea calm.")
    (tmp_path / "other").write_text(script.MANUAL[:5000], encoding="utf-8")
    files = [f"--text={tmp_path / 'new'}", f"--other={tmp_path / 'other'}", f"--out={tmp_path}"]
    script.main([*TINY_LM, *files, "--budget=0.05", "--lr=0.01"])
    printed = capsys.readouterr().out
    first, last = map(float, re.search(r"(\S+) before, (\S+) after", printed).groups())
    assert last < first - 0.1 and "Certified at 95%" in printed

    with torch.no_grad():
        before, now = (
            script.AutoModelForCausalLM.from_pretrained(source)(torch.cat(tested)).logits
            for source in (script.MODEL, tmp_path)
        )
    kinds = [torch.distributions.Categorical(logits=logits) for logits in (before, now)]
    divergence = torch.distributions.kl_divergence(*kinds).mean().item()
    said = float(re.search(r"^0 +(\S+)", printed, re.M)[1])
    assert 0.001 < divergence < 0.05 and said == pytest.approx(divergence, abs=2e-4)


def test_the_budget_and_the_penalty_both_hold_the_divergence_down(example, tmp_path, monkeypatch):
    script = example("finetune_within_kl", "transformers", "peft")
    config = script.transformers.GPT2Config(n_embd=8, n_layer=1, n_head=1, initializer_range=0.2)
    torch.manual_seed(0)
    script.AutoModelForCausalLM.from_config(config).save_pretrained(tmp_path)
    script.AutoTokenizer.from_pretrained(script.MODEL).save_pretrained(tmp_path)
    monkeypatch.setattr(script, "MODEL", tmp_path)
    monkeypatch.setattr(script, "VALIDATION", 16)
    (tmp_path / "new").write_text("Fog at dawn, sea calm. " * 20)
    files = [f"--text={tmp_path / 'new'}", f"--plot={tmp_path / 'plot.png'}"]
    flags = ["--compare", "--steps=20", "--lr=0.01", "--weights=10", "--seeds=1"]
    results = script.main([*TINY_LM, *files, *flags, "--budget=0.01"])
    ours, penalty, free = (runs[0].columns for runs in results.values())
    assert ours["divergence"] < 0.01 and penalty["divergence"] < free["divergence"] / 3
    assert free["divergence"] > 0.02 and free["test loss"] < ours["test loss"]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["muon_gpt", "finetune_within_kl"])
@pytest.mark.parametrize(("content", "reason"), [(b"", "at least"), (b"\xff\xfe\0", "UTF-8")])
def test_an_unusable_text_is_explained(example, tmp_path, capsys, name, content, reason):
    script = example(name, *(["transformers", "peft"] if name != "muon_gpt" else []))
    (tmp_path / "text").write_bytes(content)
    with pytest.raises(SystemExit):
        script.main(["--text", str(tmp_path / "text")])
    assert reason in capsys.readouterr().err.splitlines()[-1]
