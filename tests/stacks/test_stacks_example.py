"""The fine-tuning example, on the real pretrained model."""

import re

import pytest
from torch.optim.optimizer import register_optimizer_step_post_hook

transformers = pytest.importorskip("transformers")

from examples.finetune_distilgpt2 import MODEL, main  # noqa: E402


def test_distilgpt2_learns_and_stays_near_its_pretrained_weights(tmp_path, capsys):
    pretrained = list(transformers.AutoModelForCausalLM.from_pretrained(MODEL).parameters())

    def distance(params):
        pairs = zip(params, pretrained, strict=True)
        rows = ((a.detach() - b.detach()).square_().sum(-1).double().sum() for a, b in pairs)
        return sum(rows).sqrt().item()

    distances = []
    with register_optimizer_step_post_hook(
        lambda optimizer, *_: distances.append(distance(optimizer.param_groups[0]["params"]))
    ):
        main(["--steps", "2", "--radius", "0.25", "--out", str(tmp_path)])
    assert len(distances) == 2 and 0.24 < max(distances) < 0.25
    printed = re.findall(r"loss (\S+), distance (\S+)", capsys.readouterr().out)
    assert float(printed[-1][0]) < float(printed[0][0]) - 0.1
    assert [float(said) for _, said in printed] == pytest.approx(distances, abs=1e-4)
    tuned = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    assert distance(tuned.parameters()) == distances[-1]


@pytest.mark.parametrize(("content", "reason"), [(b"", "2 tokens"), (b"\xff\xfe\0", "UTF-8")])
def test_an_unusable_text_is_explained(tmp_path, capsys, content, reason):
    (tmp_path / "text").write_bytes(content)
    with pytest.raises(SystemExit):
        main(["--text", str(tmp_path / "text")])
    assert reason in capsys.readouterr().err.splitlines()[-1]
