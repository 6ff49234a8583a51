"""The command ``torch-slip-mushrooms``, with the defaults in this clone's ``configs`` folder.

python experiments/mushrooms.py --config configs/mushrooms_tight.toml
torchrun --standalone --nproc-per-node 2 experiments/mushrooms.py
"""

from collections.abc import Sequence

from _common import run_script
from _settings import CONFIGS

from torch_slip._trainer import _mushrooms


def main(argv: Sequence[str] | None = None) -> None:
    _mushrooms.main(argv, CONFIGS)


if __name__ == "__main__":
    run_script(main)
