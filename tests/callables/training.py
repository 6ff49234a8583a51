"""A training loop that evaluates the constraint itself, and SciPy's answer to the same problem."""

import warnings

import numpy as np
import torch
from scipy import optimize
from torch import nn

from torch_slip.errors import StallWarning


def network(*widths, seed=0):
    torch.manual_seed(seed)
    layers = [layer for pair in zip(widths, widths[1:]) for layer in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def train(optimizer, loss, holds, steps, record=lambda: None):
    """Follow a cosine, with no stall. Returns what ``record`` gives after each step."""
    schedule, records = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), []
    with warnings.catch_warnings():
        warnings.simplefilter("error", StallWarning)
        for step in range(steps):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
            schedule.step()
            assert torch.as_tensor(holds()).all(), step
            records.append(record())
    return records


def slsqp(params, loss, below=None, zero=None, steps=100):
    """The least loss that SLSQP finds from ``params``, with ``below()`` <= 0 and ``zero()`` = 0."""
    params = list(params)
    start = nn.utils.parameters_to_vector(params).detach().clone()

    def move_to(point):
        with torch.no_grad():
            for param, part in zip(
                params, torch.as_tensor(point).split([*map(torch.numel, params)])
            ):
                param.copy_(part.view_as(param))

    def functions(fn, sign):
        def value(point):
            move_to(point)
            return sign * fn().detach().double().numpy().ravel()

        def jacobian(point):
            move_to(point)
            output = fn().reshape(-1)
            units = torch.eye(len(output), dtype=output.dtype)
            rows = torch.autograd.grad(
                output, params, units, is_grads_batched=True, allow_unused=True
            )
            blanks = (output.new_zeros(len(output), p.numel()) for p in params)
            columns = [b if r is None else r.reshape(b.shape) for r, b in zip(rows, blanks)]
            return sign * torch.cat(columns, 1).double().numpy()

        return {"fun": value, "jac": jacobian}

    sides = [{"type": k, **functions(fn, -1)} for k, fn in (("ineq", below), ("eq", zero)) if fn]
    objective = functions(loss, 1)
    result = optimize.minimize(
        lambda point: objective["fun"](point)[0],
        start.double().numpy(),
        jac=lambda point: objective["jac"](point)[0],
        method="SLSQP",
        constraints=sides,
        options={"maxiter": steps},
    )
    assert all(np.min(side["fun"](result.x)) > -1e-2 for side in sides)
    move_to(start)
    return result.fun
