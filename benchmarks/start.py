"""Measure find_feasible under callables with many outputs, beside L-BFGS on a squared hinge.

    python benchmarks/start.py [--tasks lyapunov turbines ...] [--seed 0] [--no-peer]

The peer is torch.optim.LBFGS on sum(relu(c / s + 0.1)^2), where s is the mean violation at the
start, stopped at the first point inside. It takes no equality and no built-in set.
"""

from __future__ import annotations

import argparse
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from torch_slip import find_feasible
from torch_slip.constraints import Box, Equal, L2Ball, MaxNorm, SpectralNorm
from torch_slip.errors import InfeasibleError


@dataclass
class Task:
    params: list[Tensor]
    outputs: Callable[[], Tensor]
    beside: list = field(default_factory=list)


def network(*sizes: int) -> nn.Module:
    layers = [part for a, b in zip(sizes, sizes[1:]) for part in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers[:-1], nn.Flatten(0))


def trained() -> tuple[nn.Module, Tensor]:
    """A regression network, and 10,000 inputs of which a tenth have outputs above 1."""
    model, inputs = network(8, 64, 1), torch.randn(10_000, 8)
    targets = inputs[:, 0].sin() + 0.4 * inputs[:, 1]
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for rows in torch.randint(len(inputs), (200, 128)):
        optimizer.zero_grad()
        (model(inputs[rows]) - targets[rows]).square().mean().backward()
        optimizer.step()
    return model, inputs


def lyapunov() -> Task:
    """V is positive and falls along a pendulum's flow, at 400 points."""
    model, axis = network(2, 32, 32, 1), torch.linspace(-2, 2, 20)
    x = torch.cartesian_prod(axis, axis)
    flow, size = torch.stack([x[:, 1], -x[:, 0].sin() - 0.3 * x[:, 1]], 1), x.square().sum(1)

    def outputs() -> Tensor:
        u = x.clone().requires_grad_()
        v = model(u) - model(torch.zeros(1, 2))
        rate = (torch.autograd.grad(v.sum(), u, create_graph=True)[0] * flow).sum(1)
        return torch.cat([0.05 * size - v, rate + 0.01 * size])

    return Task(list(model.parameters()), outputs)


def turbines() -> Task:
    """50 points in a square, at least 200 apart."""
    x = (1500 * torch.rand(50, 2, dtype=torch.float64)).requires_grad_()
    i, j = torch.triu_indices(50, 50, 1)
    return Task([x], lambda: 200**2 - (x[i] - x[j]).square().sum(1), [Box(x, 0, 1500)])


def spread() -> Task:
    """141 points, by a function that autograd cannot differentiate twice."""
    x = torch.rand(141, 2, requires_grad=True)
    return Task([x], lambda: 0.07 - torch.pdist(x))


def slopes() -> Task:
    """A rough surface of 70 by 70 heights, whose neighbours must differ by less than 0.5."""
    h = (0.4 * torch.randn(70, 70)).requires_grad_()
    return Task([h], lambda: torch.cat([h.diff(dim=d).flatten() for d in (0, 1)]).square() - 0.25)


def capped() -> Task:
    model, inputs = trained()
    return Task(list(model.parameters()), lambda: model(inputs) - 1)


def scaled() -> Task:
    """The same, with each output multiplied by a number between 1e-6 and 1e6."""
    task, scales = capped(), 10 ** (12 * torch.rand(10_000) - 6)
    return Task(task.params, lambda: scales * task.outputs())


def beside_sets() -> Task:
    task = capped()
    first, _, last, _ = task.params
    radius = 0.9 * torch.cat([p.detach().flatten() for p in task.params]).norm().item()
    task.beside = [L2Ball(task.params, radius), MaxNorm(first, 0.8), Box(last, -0.2, 0.2)]
    return task


def beside_projection() -> Task:
    task = capped()
    task.beside = [SpectralNorm(task.params[0], 1.5)]
    return task


def beside_equal() -> Task:
    model, inputs = trained()
    knots, heights = inputs[:8], model(inputs[:8]).detach().clamp(-0.5, 0.5)
    equal = Equal(lambda: model(knots), heights)
    return Task(list(model.parameters()), lambda: model(inputs) - 1, [equal])


def empty() -> Task:
    """The last output contradicts the first."""
    model, inputs = trained()
    return Task(
        list(model.parameters()),
        lambda: torch.cat([model(inputs[:-1]) - 1, 1.2 - model(inputs[:1])]),
    )


TASKS = [lyapunov, turbines, spread, slopes, capped, scaled]
TASKS += [beside_sets, beside_projection, beside_equal, empty]


class Done(Exception):
    """The peer is inside."""


def ours(task: Task) -> None:
    with contextlib.suppress(InfeasibleError):
        find_feasible(task.params, [task.outputs, *task.beside])


def peer(task: Task) -> None:
    scale = (first := task.outputs().detach())[first > 0].mean()
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS(task.params, max_iter=500, max_eval=500, **options)

    def closure() -> Tensor:
        optimizer.zero_grad()
        if (outputs := task.outputs()).max() < 0:
            raise Done
        penalty = (outputs / scale + 0.1).relu().square().sum()
        penalty.backward()
        return penalty

    with contextlib.suppress(Done):
        optimizer.step(closure)


def measure(task: Task, search: Callable[[Task], None]) -> str:
    """The evaluations, the CPU seconds, and the distance moved as a share of the start's norm."""
    start, outputs, calls = nn.utils.parameters_to_vector(task.params).detach(), task.outputs, []
    counted = Task(task.params, lambda: calls.append(1) or outputs(), task.beside)
    began = time.process_time()
    search(counted)
    seconds = time.process_time() - began
    moved = (nn.utils.parameters_to_vector(task.params).detach() - start).norm() / start.norm()
    ending = f"{moved:.1%}" if outputs().max() < 0 else "not inside"
    return f"{len(calls)} | {seconds:.2f} | {ending}"


def main() -> None:
    tasks = {task.__name__: task for task in TASKS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=list(tasks))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-peer", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    ours(lyapunov())  # The first call imports parts of torch.
    print("| task | outputs | calls | seconds | moved | peer's calls | seconds | moved |")
    print("|---" * 8 + "|")
    for name in options.tasks:
        cells = []
        for search in ours, peer:
            torch.manual_seed(options.seed)
            task = tasks[name]()
            skipped = search is peer and (options.no_peer or task.beside or name == "empty")
            cells.append(" | | " if skipped else measure(task, search))
        print(f"| {name} | {len(task.outputs()):,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
