import json
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import _settings
import pytest
import torch
from _common import (
    InputError,
    atomic_write,
    checked_device,
    output_dir,
    read_settings,
    require,
    run_script,
    setting,
    table,
    write_json,
)


@dataclass(frozen=True)
class Settings:
    steps: int = setting("steps", at_least=1)
    lr: float = setting("rate", above=0, below=10)
    seeds: tuple[int, ...] = setting("seeds", default=(0,), at_least=0)
    rule: Literal["a", "b"] = setting("rule", default="a")
    dry_run: bool = setting("do nothing, 100% of the time", default=False)
    data: Path | None = setting("data", default=None)
    grid: dict[str, list[float]] | None = setting("grid", default=None)
    out: Path = setting("folder")


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(_settings, "CONFIGS", tmp_path)
    (tmp_path / "demo.toml").write_text("steps = 5\nlr = 1\n")

    def read(*flags, config=None, encoding="utf-8"):
        if config is not None:
            (tmp_path / "mine.toml").write_text(config, encoding=encoding)
            flags = ("--config", str(tmp_path / "mine.toml"), *flags)
        return read_settings(Settings, "demo", "A demo.", flags)

    return read


def test_the_base_config_gives_the_defaults(read):
    assert read() == Settings(steps=5, lr=1.0, out=Path("runs/demo"))


def test_flags_override_a_config_which_overrides_the_base(read):
    config = 'steps = 7\nrule = "b"\ndry-run = true\ndata = "x"\ngrid.lr = [1, 2]'
    found = read("--steps", "9", "--seeds", "1", "2", "--no-dry-run", config=config)
    assert found == Settings(
        steps=9,
        lr=1.0,
        seeds=(1, 2),
        rule="b",
        data=Path("x"),
        grid={"lr": [1, 2]},
        out=Path("runs/mine"),
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows(read, encoding):
    assert read(config="steps = 7\r\n", encoding=encoding).steps == 7


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("step = 3", "unknown setting 'step'. Did you mean 'steps'"),
        ("steps = 2.5", "steps must be an integer; found 2.5"),
        ("steps = true", "steps must be an integer"),
        ("steps = 0", "steps must be at least 1"),
        ("lr = nan", "lr must be a finite number"),
        ("lr = 10", "lr must be below 10"),
        ("seeds = []", "seeds is an empty list"),
        ("seeds = [1, -1]", "seeds must be at least 0"),
        ('rule = "c"', "rule must be one of 'a', 'b'"),
        ("grid = 3", "grid must be a table"),
        ("rule = b", "not valid TOML.*line 1"),
    ],
)
def test_a_bad_config_is_named(read, config, message):
    with pytest.raises(InputError, match=rf"mine\.toml.*{message}"):
        read(config=config + "\n")


def test_bad_flags_are_named(read, tmp_path):
    with pytest.raises(InputError, match="--lr must be above 0; found 0.0"):
        read("--lr", "0")
    with pytest.raises(InputError, match="cannot read .*absent.toml"):
        read("--config", str(tmp_path / "absent.toml"))


def test_a_config_may_be_given_by_its_name(read, tmp_path):
    (tmp_path / "long.toml").write_text("steps = 50\n")
    assert read("--config", "long") == Settings(steps=50, lr=1.0, out=Path("runs/long"))


def test_help_shows_the_configured_default(read, capsys):
    with pytest.raises(SystemExit):
        read("--help")
    assert "steps (default: 5)" in capsys.readouterr().out


def test_a_mistake_ends_the_script_with_the_remedy():
    with pytest.raises(SystemExit, match=r'error: cannot import .*pip install "\.\[peers\]"'):
        run_script(lambda: require("torch_slip_absent", "peers"))


@pytest.mark.parametrize("name", ["gpu", "cuda:99", "meta"])
def test_an_unusable_device(name):
    with pytest.raises(InputError, match="Try --device cpu"):
        checked_device(name)


def test_a_file_in_place_of_the_output_folder(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="Choose another with --out"):
        output_dir(tmp_path / "taken")


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"ne")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("file", "old")]


def test_json_is_strict(tmp_path, read):
    write_json(tmp_path / "r.json", {"settings": read(), "loss": torch.tensor([1, torch.nan])})
    found = json.loads((tmp_path / "r.json").read_text())
    assert found["loss"] == [1, None]
    assert Path(found["settings"]["out"]) == Path("runs/demo")


def test_table():
    assert table(["name", "x"], [["a", 1 / 3], ["b", None]]).splitlines() == [
        "| name | x      |",
        "| ---- | ------ |",
        "| a    | 0.3333 |",
        "| b    | -      |",
    ]
