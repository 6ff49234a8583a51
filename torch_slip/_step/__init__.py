"""The default step: the optimizer's own step, corrected so that it ends inside the constraints.

Write the constraints as c(x) < 0, with Jacobian J and Lagrange multipliers z. The *base optimizer*
is the unconstrained one: SGD, AdamW, or whatever ``Constrained`` wraps. One step does this:

1. Check that the loss's gradient g is finite, and that the parameters x are inside.
2. Let the base optimizer step on g + Jᵀz, the gradient of the Lagrangian, with the last step's z.
   The term Jᵀz is called the constraints' *force*.
3. Correct the result so that c(x) <= −θ for a small margin θ. The correction gives the new z.
4. Check the point as it is stored. If it is outside, correct it again; then take only a fraction γ
   of the step; as a last resort, put x back.

``_stepper.py`` does 1 and ``_step.py`` the rest, through one solver for each group of constraints
that share parameters. ``_plan.py`` chooses them from ``_solvers``, whose docstring lists them.

Words that are used throughout:

- A constraint has *outputs*, the elements of c. The *slack* of an output is −c.
- A ``Block`` is a constraint, or a part of one, bound to the optimizer's parameters.
- A ``Slot`` is a parameter together with its param group and its optimizer state.
- W is the base optimizer's effective learning rate for each element: its step is about −Wg.
- μ is the weight of the logarithmic barrier. The multipliers aim at z·slack = μ.
- ``roundoff`` is the error that floating-point rounding may cause in an output.
- To *read* a tensor is to copy it to the host (the CPU), which makes Python wait for a GPU.
"""

from ._base import Base
from ._fused import SGD, AdamW
from ._gradients import require_finite_gradients
from ._plan import prepare_state
from ._stepper import DefaultStepper
from ._wrapped import Wrapped

__all__ = [
    "SGD",
    "AdamW",
    "Base",
    "DefaultStepper",
    "Wrapped",
    "prepare_state",
    "require_finite_gradients",
]
