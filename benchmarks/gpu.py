"""Run the device tests, and then the speed table, on this machine's GPU.

    pip install -e ".[test,peers]" && python benchmarks/gpu.py

Other arguments go to benchmarks/speed.py. The exit status is 1 if either part fails.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import torch


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default=torch.accelerator.current_accelerator(True))
    options, others = parser.parse_known_args()
    if options.device is None:
        parser.error("PyTorch finds no GPU. Pass --device cpu to run the same on the CPU.")
    device = str(options.device)
    # Deterministic algorithms need this of cuBLAS before it starts.
    variables = {"CUBLAS_WORKSPACE_CONFIG": ":4096:8", **os.environ, "TEST_DEVICE": device}
    commands = [
        ["-m", "pytest", "-q", "tests/devices", "-k", "real_device"],
        ["benchmarks/speed.py", "--device", device, *others],
    ]
    root = Path(__file__).parents[1]
    statuses = [subprocess.call([sys.executable, *c], cwd=root, env=variables) for c in commands]
    sys.exit(int(any(statuses)))


if __name__ == "__main__":
    main()
