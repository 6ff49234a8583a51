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

from collections.abc import Iterable, Sequence
from typing import Any

from _settings import InputError, read_settings, setting, unknown_name

from torch_slip._trainer._script import (
    atomic_write,
    checked_device,
    output_dir,
    progress,
    pyplot,
    require,
    run_script,
    save_figure,
    write_json,
)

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
