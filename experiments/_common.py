"""What every experiment script shares: settings, errors, progress, tables, files and plots.

@dataclass(frozen=True)
class Settings:
    steps: int = setting("how many steps to take", at_least=1)  # from configs/example.toml
    out: Path = setting("the folder for the results")  # runs/example unless given

def main(argv=None):
    settings = read_settings(Settings, "example", __doc__, argv)
    write_json(output_dir(settings.out) / "result.json", {"settings": settings})

if __name__ == "__main__":
    run_script(main)
"""

import dataclasses
import importlib
import json
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import torch
from _settings import InputError, read_settings, setting, unknown_name

__all__ = [
    "InputError",
    "atomic_write",
    "checked_device",
    "output_dir",
    "progress",
    "pyplot",
    "read_settings",
    "require",
    "run_script",
    "save_figure",
    "setting",
    "table",
    "unknown_name",
    "write_json",
]


def run_script(main: Callable[[], object]) -> None:
    """Call a script's ``main``, and end on a user's mistake or Ctrl-C without a traceback."""
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'cannot import {module} ({error}). Run `pip install ".[{extra}]"` in the project '
            "directory."
        ) from error


def checked_device(name: str) -> torch.device:
    """The named device, once a tensor has been there and back."""
    try:
        torch.zeros(1, device=name).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0].split(". ")[0].rstrip(".")
        raise InputError(f"cannot use the device {name!r}: {reason}. Try --device cpu.") from error
    return torch.device(name)


def output_dir(path: Path) -> Path:
    """Make the folder and try writing to it, so that a long run does not fail at its end."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(
            f"cannot write to the folder {path}: {error.strerror}. Choose another with --out."
        ) from error
    return path


def progress(items: Iterable[Any], description: str, **options: Any) -> Any:
    """A tqdm bar on standard error, which redraws seldom when that is not a terminal."""
    options.setdefault("mininterval", 0.1 if sys.stderr.isatty() else 10)
    return require("tqdm", "experiments").tqdm(items, description, dynamic_ncols=True, **options)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, padded to read well as plain text. Floats get four significant digits."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that replaces ``path`` only once it is whole and on the disk."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON atomically. Dataclasses, paths and tensors are fine; NaN becomes null."""
    text = json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"
    with atomic_write(path) as file:
        file.write(text.encode())


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def pyplot() -> ModuleType:
    """``matplotlib.pyplot`` on a backend that needs no display, in the project's style."""
    matplotlib = require("matplotlib", "experiments")
    matplotlib.use("Agg")
    matplotlib.rcParams.update(
        {
            "axes.grid": True,
            "axes.spines.right": False,
            "axes.spines.top": False,
            "figure.constrained_layout.use": True,
            "grid.alpha": 0.25,
            "legend.frameon": False,
            "savefig.dpi": 100,
        }
    )
    return importlib.import_module("matplotlib.pyplot")


def save_figure(figure: Any, path: Path) -> None:
    """Write the figure atomically as a PNG, and close it."""
    with atomic_write(path) as file:
        figure.savefig(file, format="png")
    pyplot().close(figure)
