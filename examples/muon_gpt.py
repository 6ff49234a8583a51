"""Train a small GPT under Muon with a cap on its spectral norms, beside an SVD clip and no cap.

pip install ".[train]"
python examples/muon_gpt.py [--text book.txt] [--cap 2] [--steps 600]
"""

import argparse
import time
from functools import partial
from pathlib import Path

import torch
from _tuning import MANUAL, Run, Runs, compare, grid, plot, positive, print_table, text_file
from torch import Tensor, nn
from torch.nn import functional as F

from torch_slip import Constrained, find_feasible
from torch_slip.constraints import SpectralNorm

WIDTH, HEADS, LAYERS, CONTEXT, BATCH = 64, 4, 2, 64, 16


class Block(nn.Module):
    """Its norms have no gain, which could make up for a capped matrix."""

    def __init__(self) -> None:
        super().__init__()
        self.qkv = nn.Linear(WIDTH, 3 * WIDTH, bias=False)
        self.out = nn.Linear(WIDTH, WIDTH, bias=False)
        self.up = nn.Linear(WIDTH, 4 * WIDTH, bias=False)
        self.down = nn.Linear(4 * WIDTH, WIDTH, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        qkv = self.qkv(F.rms_norm(x, [WIDTH])).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        mixed = F.scaled_dot_product_attention(*qkv, is_causal=True)
        x = x + self.out(mixed.transpose(1, 2).flatten(2))
        return x + self.down(F.gelu(self.up(F.rms_norm(x, [WIDTH]))))


class GPT(nn.Module):
    """Takes passages of bytes, and returns its loss on each next byte."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Parameter(0.1 * torch.randn(256, WIDTH))
        self.position = nn.Parameter(0.1 * torch.randn(CONTEXT, WIDTH))
        self.blocks = nn.Sequential(*(Block() for _ in range(LAYERS)))
        self.head = nn.Linear(WIDTH, 256)

    def forward(self, passages: Tensor) -> Tensor:
        x = self.blocks(F.embedding(passages[:, :-1], self.embedding) + self.position)
        logits = self.head(F.rms_norm(x, [WIDTH]))
        return F.cross_entropy(logits.flatten(0, 1), passages[:, 1:].flatten())


def split(text: str) -> tuple[Tensor, Tensor, Tensor]:
    """The first 80% for training, and the rest as passages for validation and for the test."""
    data = torch.tensor(list(text.encode()))
    end = len(data) * 4 // 5
    rest = data[end:].unfold(0, CONTEXT + 1, CONTEXT + 1)[:2000]
    return data[:end].unfold(0, CONTEXT + 1, 1), rest[::4], rest[2::4]


@torch.no_grad()
def clip(matrices: list[Tensor], cap: float) -> None:
    for matrix in matrices:
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        matrix.copy_(left * values.clamp(max=cap) @ right)


def train(
    text: str, cap: float, steps: int, method: str, seed: int, lr: float, adam_lr: float
) -> Run:
    training, validation, test = split(text)
    torch.manual_seed(seed)
    model = GPT()
    matrices = list(model.blocks.parameters())
    others = [model.embedding, model.position, *model.head.parameters()]
    optimizers = [torch.optim.Muon(matrices, lr), torch.optim.AdamW(others, adam_lr)]
    if method == "Constrained":
        caps = [SpectralNorm(matrix, cap) for matrix in matrices]
        find_feasible(model.parameters(), caps)
        optimizers = [Constrained(optimizers, caps)]
    schedulers = [torch.optim.lr_scheduler.CosineAnnealingLR(o, steps) for o in optimizers]

    run, seconds = Run(), 0.0
    for step in range(1, steps + 1):
        start = time.process_time()
        model.zero_grad()
        model(training[torch.randint(len(training), (BATCH,))]).backward()
        for optimizer, scheduler in zip(optimizers, schedulers):
            optimizer.step()
            scheduler.step()
        if method == "SVD clip":
            clip(matrices, cap)
        seconds += time.process_time() - start
        with torch.no_grad():
            if step % 10 == 0 or step == steps:
                run.values[step] = max(torch.linalg.matrix_norm(m, 2).item() for m in matrices)
            if step % 100 == 0 or step == steps:
                run.losses[step] = run.validation = model(validation).item()
    run.columns = {
        "test loss": model(test).item(),
        "largest norm": max(run.values.values()),
        "ms a step": 1000 * seconds / steps,
    }
    return run


def main(argv: list[str] | None = None) -> Runs:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--text", type=text_file, help="a UTF-8 file; Python's manual by default")
    add("--cap", type=positive(float), default=2.0, help="on each matrix's spectral norm")
    add("--steps", type=positive(int), default=600)
    add("--lr", type=positive(float), nargs="+", default=[0.01, 0.02, 0.04, 0.08], help="of Muon")
    add("--adam-lr", type=positive(float), nargs="+", default=[0.003, 0.01, 0.03])
    add("--seeds", type=positive(int), default=3)
    add("--plot", type=Path, default=Path("runs/muon_gpt.png"))
    args = parser.parse_args(argv)
    text = MANUAL if args.text is None else args.text
    if len(text) < 2000:
        parser.error("give a --text of at least 2000 characters")

    settings = grid(lr=args.lr, adam_lr=args.adam_lr)
    methods = dict.fromkeys(["Constrained", "SVD clip", "no cap"], settings)
    task = partial(train, text, args.cap, args.steps)
    _, results = compare(task, methods, float("inf"), args.seeds)
    print_table(results)
    plot(results, "largest spectral norm", args.cap, args.plot)
    return results


if __name__ == "__main__":
    main()
