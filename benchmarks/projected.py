"""The sets that are kept by a projection, beside what a user would otherwise write.

    speed     a whole training step on one square layer, in CPU time, the methods taking turns
    batched   optimizer.step() alone on many small matrices, in one tensor and in many
    loss      the training loss of a small network on scikit-learn's digits, each method tuned
    drift     the worst error of the equalities over many float32 steps

Run it on one thread: OMP_NUM_THREADS=1 python benchmarks/projected.py speed
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

import torch
from _workloads import threshold
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parametrizations

from torch_slip import SLIPAdam, find_feasible
from torch_slip.constraints import Eigenvalues, L1Ball, Ordered, Orthonormal, SpectralNorm, UnitNorm

Projection = Callable[[Tensor], Tensor]
Method = Callable[[nn.Module, list[nn.Linear], float], torch.optim.Optimizer]

MATRIX_SETS = "Orthonormal", "SpectralNorm"
FEW = "SpectralNorm-few"
"""Here only four singular values press against the limit."""


def clip(y: Tensor, limit: float) -> Tensor:
    left, values, right = torch.linalg.svd(y, full_matrices=False)
    return left * values.clamp_max(limit)[..., None, :] @ right


def polar(y: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(y, full_matrices=False)
    return left @ right


def normalize(y: Tensor) -> Tensor:
    return y.div_(y.norm(dim=1, keepdim=True))


def ascending(y: Tensor) -> Tensor:
    from scipy.optimize import isotonic_regression

    return torch.stack([torch.from_numpy(isotonic_regression(row).x) for row in y.detach().numpy()])


def ours(build: Callable[[Tensor], Any]) -> Method:
    def method(model: nn.Module, layers: list[nn.Linear], lr: float) -> torch.optim.Optimizer:
        constraints = [build(layer.weight) for layer in layers]
        find_feasible(model.parameters(), constraints)
        return SLIPAdam(model.parameters(), constraints, lr=lr)

    return method


def projecting(project: Projection, base: Any = torch.optim.Adam) -> Method:
    def method(model: nn.Module, layers: list[nn.Linear], lr: float) -> torch.optim.Optimizer:
        @torch.no_grad()
        def keep(*_: Any) -> None:
            for layer in layers:
                layer.weight.copy_(project(layer.weight))

        keep()
        optimizer = base(model.parameters(), lr=lr)
        optimizer.register_step_post_hook(keep)
        return optimizer

    return method


def parametrized(kind: str) -> Method:
    def method(model: nn.Module, layers: list[nn.Linear], lr: float) -> torch.optim.Optimizer:
        for layer in layers:
            parametrizations.orthogonal(layer, orthogonal_map=kind)
        return torch.optim.Adam(model.parameters(), lr=lr)

    return method


def riemannian(manifold: str) -> Method:
    def method(model: nn.Module, layers: list[nn.Linear], lr: float) -> torch.optim.Optimizer:
        import geoopt

        for layer in layers:
            start = polar(layer.weight.detach())
            layer.weight = geoopt.ManifoldParameter(start, manifold=getattr(geoopt, manifold)())
        return geoopt.optim.RiemannianAdam(model.parameters(), lr=lr)

    return method


def stepper(method: Method, width: int, few: bool = False) -> Callable[[], None]:
    """Steps of a layer that regresses, at batch 64, on a map that lies outside every set."""
    torch.manual_seed(0)
    layer, inputs = nn.Linear(width, width, bias=False), torch.randn(16, 64, width)
    outputs = inputs @ torch.randn(width, width) * (2 / width**0.5)
    if few:
        with torch.no_grad():
            layer.weight += torch.randn(width, 4) @ torch.randn(4, width) * (4 / width)
            outputs = layer(inputs)
    optimizer = method(layer, [layer], 1e-3)

    def step() -> None:
        batch = int(torch.randint(len(inputs), ()))
        optimizer.zero_grad()
        (layer(inputs[batch]) - outputs[batch]).square().mean().backward()
        optimizer.step()

    return step


def rivals(width: int) -> dict[str, dict[str, Method]]:
    """For each set, SLIPAdam and then its peers."""
    radius, fused = width**1.5 / 4, partial(torch.optim.Adam, fused=True)

    def after_adam(name: str, project: Projection) -> dict[str, Method]:
        return {
            f"Adam, {name}": projecting(project),
            f"fused Adam, {name}": projecting(project, fused),
        }

    return {
        "Orthonormal": {
            "SLIPAdam": ours(Orthonormal),
            "geoopt, QR": riemannian("EuclideanStiefel"),
            "geoopt, Cayley": riemannian("CanonicalStiefel"),
            "torch's orthogonal, Cayley": parametrized("cayley"),
            "torch's orthogonal, Householder": parametrized("householder"),
        },
        "SpectralNorm": {
            "SLIPAdam": ours(partial(SpectralNorm, max_norm=1.0)),
            "fused Adam, SVD clip": projecting(partial(clip, limit=1.0), fused),
        },
        FEW: {
            "SLIPAdam": ours(partial(SpectralNorm, max_norm=2.0)),
            "fused Adam, SVD clip": projecting(partial(clip, limit=2.0), fused),
        },
        "UnitNorm": {"SLIPAdam": ours(UnitNorm), **after_adam("division", normalize)},
        "L1Ball": {
            "SLIPAdam": ours(partial(L1Ball, radius=radius)),
            **after_adam("Michelot", partial(threshold, radius=radius)),
        },
        "Ordered": {"SLIPAdam": ours(Ordered), **after_adam("SciPy's isotonic", ascending)},
    }


def speed(options: argparse.Namespace) -> None:
    print("| set | width | SLIPAdam, ms | peer | its ms | ratio |\n" + "|---" * 6 + "|")
    for width in options.widths:
        for name, methods in rivals(width).items():
            if name not in (options.sets or [name]):
                continue
            dear = width > 512 and name in ("Orthonormal", "SpectralNorm", FEW)
            steps = [stepper(method, width, name == FEW) for method in methods.values()]
            seconds: list[list[float]] = [[] for _ in steps]
            for _ in range(3 if dear else 12):
                for step, own in zip(steps, seconds):
                    for _ in range(2 if dear else 4):
                        start = time.process_time()
                        step()
                        own.append(time.process_time() - start)
            first, *others = (1e3 * statistics.median(own[len(own) // 3 :]) for own in seconds)
            for peer, theirs in zip(list(methods)[1:], others):
                cells = name, width, f"{first:.2f}", peer, f"{theirs:.2f}", f"{first / theirs:.2f}"
                print(f"| {' | '.join(map(str, cells))} |", flush=True)


def stack_stepper(count: int, side: int, method: str) -> Callable[[], None]:
    """Steps of ``count`` matrices towards a noisy target. The gradients are made beforehand."""
    torch.manual_seed(0)
    start, gradients = polar(torch.randn(count, side, side)), torch.randn(8, count, side, side)
    gradients += torch.randn(count, side, side)
    kind, _, layout = method.partition(", ")
    params = [nn.Parameter(x.clone()) for x in (start if layout == "apart" else [start])]
    if kind == "geoopt":
        import geoopt

        params = [geoopt.ManifoldParameter(start, manifold=getattr(geoopt, layout)())]
        optimizer = geoopt.optim.RiemannianAdam(params, lr=1e-2)
    elif kind == "fused Adam":
        optimizer = torch.optim.Adam(params, lr=1e-2, fused=True)
        if layout == "SVD":  # Apart, it keeps no constraint, and shows what so many tensors cost.
            optimizer.register_step_post_hook(lambda *_: start.copy_(clip(start, 1.01)))
            params[0].data = start
    else:
        build = Orthonormal if kind == "Orthonormal" else partial(SpectralNorm, max_norm=1.01)
        optimizer = SLIPAdam(params, [build(x, batched=True) for x in params], lr=1e-2)
    batches = cycle([list(batch) if layout == "apart" else [batch] for batch in gradients])

    def step() -> None:
        for param, gradient in zip(params, next(batches)):
            param.grad = gradient
        optimizer.step()

    return step


def batched(options: argparse.Namespace) -> None:
    methods = [f"{kind}, {layout}" for kind in MATRIX_SETS for layout in ("stacked", "apart")]
    methods += ["geoopt, EuclideanStiefel", "geoopt, CanonicalStiefel"]
    methods += ["fused Adam, SVD", "fused Adam, apart"]
    print(f"| ms a step | {' | '.join(methods)} |\n" + "|---" * (len(methods) + 1) + "|")
    for count, side in (1000, 3), (1000, 8), (500, 8):
        steps = [stack_stepper(count, side, method) for method in methods]
        seconds: list[list[float]] = [[] for _ in steps]
        for _ in range(10):
            for step, own in zip(steps, seconds):
                for _ in range(3):
                    start = time.process_time()
                    step()
                    own.append(time.process_time() - start)
        cells = [f"{1e3 * statistics.median(own[9:]):.2f}" for own in seconds]
        print(f"| {count} of {side}×{side} | {' | '.join(cells)} |", flush=True)


def loss(options: argparse.Namespace) -> None:
    """64-48-10 with tanh and both weights constrained: 800 steps at batch 128, cosine decay."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)

    def run(method: Method, lr: float) -> float:
        torch.manual_seed(options.seed)
        model = nn.Sequential(nn.Linear(64, 48), nn.Tanh(), nn.Linear(48, 10))
        optimizer = method(model, [model[0], model[2]], lr)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 800)
        for rows in torch.randint(len(labels), (800, 128)):
            optimizer.zero_grad()
            cross_entropy(model(images[rows]), labels[rows]).backward()
            optimizer.step()
            schedule.step()
        return cross_entropy(model(images), labels).item()

    def tuned(method: Method, rates: tuple[float, ...]) -> str:
        best, lr = min((run(method, lr), lr) for lr in rates)
        return f"{best:.4f} at {lr}"

    sets: dict[str, tuple[Any, Projection]] = {
        "SpectralNorm": (partial(SpectralNorm, max_norm=2.0), partial(clip, limit=2.0)),
        "L1Ball": (partial(L1Ball, radius=40.0), partial(threshold, radius=40.0)),
        "UnitNorm": (UnitNorm, normalize),
        "Orthonormal": (Orthonormal, polar),
    }
    print("| set | SLIPAdam | projected SGD | Adam, then project |\n" + "|---" * 4 + "|")
    sgd, rates = partial(torch.optim.SGD, momentum=0.9), (0.003, 0.01, 0.03, 0.1, 0.3)
    for name, (build, project) in sets.items():
        if name in (options.sets or [name]):
            cells = [
                tuned(ours(build), rates),
                tuned(projecting(project, sgd), (0.1, 0.3, 1, 3, 10)),
            ]
            cells.append(tuned(projecting(project), rates))
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def drift(options: argparse.Namespace) -> None:
    """Noisy gradients at a constant rate. Every iterate is judged, in float64."""
    torch.manual_seed(options.seed)
    rows, frame, matrix = params = [nn.Parameter(torch.randn(16, n)) for n in (64, 64, 16)]
    constraints = [UnitNorm(rows), Orthonormal(frame), Eigenvalues(matrix, 1e-6, 1.0)]
    find_feasible(params, constraints)
    optimizer, errors = SLIPAdam(params, constraints, lr=0.01), torch.empty(options.steps, 3)
    for step in range(options.steps):
        for param in params:
            param.grad = torch.randn_like(param) - 0.1
        optimizer.step()
        a, b, c = (param.detach().double() for param in params)
        misses = a.norm(dim=1) - 1, b @ b.T - torch.eye(16), c - c.T
        errors[step] = torch.stack([miss.abs().max() for miss in misses])
    tenth = max(options.steps // 10, 1)
    print("| equality | worst in the first tenth | in the last | in all |\n" + "|---" * 4 + "|")
    for name, own in zip(["UnitNorm", "Orthonormal", "symmetry under Eigenvalues"], errors.T):
        print(f"| {name} | {own[:tenth].max():.1e} | {own[-tenth:].max():.1e} | {own.max():.1e} |")


def main() -> None:
    tasks = {task.__name__: task for task in (speed, batched, loss, drift)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--sets", nargs="+", choices=rivals(1), help="for speed and loss")
    parser.add_argument("--widths", nargs="+", type=int, default=[256, 1024], help="for speed")
    parser.add_argument("--steps", type=int, default=100_000, help="for drift")
    parser.add_argument("--seed", type=int, default=0, help="for loss and drift")
    options = parser.parse_args()
    torch.set_flush_denormal(True)
    tasks[options.task](options)


if __name__ == "__main__":
    main()
