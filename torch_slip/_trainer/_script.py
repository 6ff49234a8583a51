"""What a script needs around its work: errors, devices, progress, files and plots."""

import dataclasses
import importlib
import json
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import torch

from ._settings import InputError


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
            f'cannot import {module} ({error}). Run `pip install ".[{extra}]"` in a clone of '
            "torch_slip, or add that extra to the command that installed it."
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
    return require("tqdm", "train").tqdm(items, description, dynamic_ncols=True, **options)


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
    matplotlib = require("matplotlib", "train")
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
