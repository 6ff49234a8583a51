"""The paper's cone program: minimise c'x subject to Ax = b and |x[:-1]| <= x[-1], with noise on c.

    python experiments/cone.py
    python experiments/cone.py --steps 2000 --seeds 2

The methods:
  once       the paper's recipe on c = |x[:-1]|^2 - x[-1]^2, with mu doubled at most once a step
  squared    the same c, with mu doubled until the direction passes
  written    that doubling, on c = |x[:-1]| - x[-1]
  once_norm  that c, with mu doubled at most once a step
  undoubled  that c, but mu never doubles
  capped     that c, but mu doubles only up to --mu-cap
  default    SLIP's default step

Writes result.json and gap.png to the folder --out.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import torch
from _common import (
    InputError,
    output_dir,
    pyplot,
    read_settings,
    require,
    run_script,
    setting,
    write_json,
)
from _paper import Watch, inputs_of, kept, plot_curves, summary, train
from torch import Tensor

from torch_slip import SLIP, estimate_constants
from torch_slip.constraints import LinearEquality, SecondOrderCone
from torch_slip.rules import StochasticRecipe

Method = Literal["once", "squared", "written", "once_norm", "undoubled", "capped", "default"]


@dataclass(frozen=True)
class Settings:
    methods: tuple[Method, ...] = setting("what to run")
    repeated: tuple[Method, ...] = setting("the methods that also run with noise, on every seed")
    seeds: int = setting("the number of seeds of the noise", at_least=1)
    steps: int = setting("the number of steps", at_least=1)
    size: int = setting("the number of variables", at_least=2)
    equalities: int = setting("the number of rows of A", at_least=1)
    instance: int = setting("seeds the program itself", at_least=0, below=2**63)
    noise: float = setting("the standard deviation of each element of a gradient", at_least=0)
    mu_cap: float = setting("the limit on mu_1 of the method `capped`", above=0)
    default_lr: float = setting("the default step's first learning rate, on a cosine", above=0)
    out: Path = setting("the folder for the results (default: runs/<name of the config>)")
    resume: bool = setting("keep the finished runs that are in --out", default=False)

    def __post_init__(self) -> None:
        if self.equalities >= self.size:
            raise InputError(
                f"{self.equalities} equalities leave none of {self.size} variables free. "
                "Lower --equalities or raise --size."
            )


class Program(NamedTuple):
    c: Tensor
    A: Tensor
    b: Tensor
    start: Tensor


def random_program(settings: Settings) -> Program:
    """A program with strictly feasible primal and dual points, and so with a finite optimum."""
    generator = torch.Generator().manual_seed(settings.instance)
    normal = partial(torch.randn, generator=generator, dtype=torch.float64)

    def inside() -> Tensor:
        base = normal(settings.size - 1)
        return torch.cat([base, 2 * base.norm()[None]])

    A, start = normal(settings.equalities, settings.size), inside()
    return Program(A.T @ normal(settings.equalities) + inside(), A, A @ start, start)


def clarabel_solution(program: Program) -> tuple[float, float]:
    """The optimal value, and the multiplier of the cone there."""
    clarabel, sparse = require("clarabel", "experiments"), require("scipy.sparse", "experiments")
    rows, size = program.A.shape
    options = clarabel.DefaultSettings()
    options.verbose, options.tol_gap_abs, options.tol_gap_rel = False, 1e-10, 1e-10
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((size, size)),
        program.c.numpy(),
        # Clarabel's cone has its axis first.
        sparse.csc_matrix(torch.cat([program.A, -torch.eye(size).roll(1, 0)]).numpy()),
        torch.cat([program.b, torch.zeros(size)]).numpy(),
        [clarabel.ZeroConeT(rows), clarabel.SecondOrderConeT(size)],
        options,
    ).solve()
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        raise InputError(f"Clarabel ended with {solution.status}. Try another --instance.")
    return float(solution.obj_val), float(solution.z[rows])


def run(
    method: Method, seed: int | None, program: Program, optimum: float, settings: Settings
) -> dict[str, Any]:
    """One run, on exact gradients if ``seed`` is None. Its score is the share of the gap left."""
    c, A, b, start = program
    x = start.clone().requires_grad_()
    stored = x.detach()

    def squared() -> Tensor:
        return x[:-1].square().sum() - x[-1].square()

    cone = squared if method in ("once", "squared") else SecondOrderCone(x)
    constraints = [cone, LinearEquality(x, A, b)]
    if method == "default":
        optimizer = SLIP([x], constraints, lr=settings.default_lr)
    else:
        constants = estimate_constants(lambda: c.dot(x), [x], constraints)
        limit = {"undoubled": 0.0, "capped": settings.mu_cap}.get(method, 1e4)
        doubling = "once" if method in ("once", "once_norm") else "repeated"
        rule = StochasticRecipe(constants, mu_limit=limit, doubling=doubling)
        optimizer = SLIP([x], constraints, rule=rule)
    generator = torch.Generator().manual_seed(1 + settings.instance + (seed or 0))

    def backward() -> None:
        noise = 0.0 if seed is None else settings.noise
        x.grad = c + noise * torch.randn(len(c), generator=generator, dtype=c.dtype)

    first_gap = float(c.dot(start)) - optimum
    watch = Watch(
        score=lambda: (float(c.dot(stored)) - optimum) / first_gap,
        constraint=lambda: float(stored[:-1].norm() - stored[-1]),
    )
    name = f"{method}, {'exact' if seed is None else f'seed {seed}'}"
    result = train(optimizer, backward, watch, settings.steps, name, decay=method == "default")
    ends = {"f": float(c.dot(stored)), "equality": float((A @ stored - b).abs().max())}
    return {"method": method, "seed": seed} | ends | result


def main(argv: Sequence[str] | None = None) -> None:
    settings = read_settings(Settings, "cone", __doc__, argv)
    pyplot()
    folder = output_dir(settings.out / "runs")
    program = random_program(settings)
    optimum, multiplier = clarabel_solution(program)
    runs = []
    for method in dict.fromkeys(settings.methods):
        unused = () if method == "capped" else ("mu_cap",)
        inputs = inputs_of(settings, "methods", "repeated", "seeds", *unused)
        seeds = range(settings.seeds if method in settings.repeated else 0)
        for seed in itertools.chain([None], seeds):
            path = folder / f"{method}-{'exact' if seed is None else seed}.json"
            one = partial(run, method, seed, program, optimum, settings)
            runs.append(kept(path, inputs, settings.resume, one))

    first = float(program.c.dot(program.start))
    result = {"settings": settings, "first": first, "optimum": optimum, "runs": runs}
    write_json(settings.out / "result.json", result)
    title = f"Cone program, {settings.size} variables and {settings.equalities} equalities"
    plot_curves(runs, "optimality gap / initial gap", title, settings.out / "gap.png")
    print(f"f(x_1) = {first:.8g}, and Clarabel's optimum is {optimum:.8g}")
    slack = float(program.start[-1] - program.start[:-1].norm())
    print(f"for |x[:-1]| - x[-1], theta_0 = {0.9 * slack:.4g} and the optimal z = {multiplier:.4g}")
    print(summary(runs, "gap / initial gap"))
    print(f"largest final |Ax - b|: {max(run['equality'] for run in runs):.2g}")
    print(f"results in {settings.out}")


if __name__ == "__main__":
    run_script(main)
