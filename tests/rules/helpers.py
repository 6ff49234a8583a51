"""Ways to put a problem in front of the optimizer."""

import torch

from torch_slip import SLIP
from torch_slip.constraints import LinearEquality
from torch_slip.rules import (
    Constants,
    DeterministicRecipe,
    DeterministicRule,
    StochasticRecipe,
    StochasticRule,
)

RULES = {
    "rule 1": DeterministicRule,
    "rule 2": lambda constants, **options: StochasticRule(constants, 1.0, **options),
    "cutest": DeterministicRecipe,
    "cone": StochasticRecipe,
}


def uniform(value=1.0, **changes):
    """Constants that are all ``value``, but for ``changes``."""
    return Constants(**dict.fromkeys(Constants.__dataclass_fields__, value) | changes)


def variable(values, dtype=torch.float64):
    return torch.as_tensor(values, dtype=dtype).clone().requires_grad_()


class Posed:
    """A ``Quadratic`` in torch, with x split over two parameters."""

    def __init__(self, p):
        self.p, self.params = p, [variable(p.x1[:2]), variable(p.x1[2:])]
        M, a, r = map(torch.tensor, (p.M, p.a, p.r))

        def c():
            x = torch.cat(self.params)
            return M @ x @ x / 2 + a @ x - r

        self.constraints = [c, LinearEquality(self.params, p.A, p.b)]
        self.constants = Constants(
            gradient_bound=p.kappa_f,
            gradient_lipschitz=p.L_f,
            constraint_bound=[torch.tensor(p.kappa_c), 0],
            constraint_gradient_bound=[torch.tensor(p.kappa_grad), 0],
            constraint_gradient_lipschitz=[torch.tensor(p.L_grad), 0],
        )

    @property
    def x(self):
        return torch.cat(self.params).detach().numpy()

    def optimizer(self, rule, **options):
        return SLIP(self.params, self.constraints, rule=rule, **options)

    def step(self, optimizer, error=0.0):
        gradient = torch.tensor(self.p.grad(self.x) + error)
        self.params[0].grad, self.params[1].grad = gradient[:2], gradient[2:]
        optimizer.step()
        return optimizer.info
