"""The exceptions and warnings of the package. An error leaves the parameters as they were."""

__all__ = [
    "CheckpointError",
    "ConstraintError",
    "GradientError",
    "InfeasibleError",
    "RestoredWarning",
    "StallWarning",
]


class ConstraintError(ValueError):
    """A constraint is malformed, random, not finite, or cannot be differentiated.

    >>> from torch_slip.constraints import Box
    >>> Box(torch.zeros(3), lower=1, upper=0)
    Traceback (most recent call last):
    torch_slip.errors.ConstraintError: Box is empty: ...
    """


class InfeasibleError(ValueError):
    """The parameters are outside the constraints, and could not or may not be moved inside.

    >>> from torch_slip import SLIP
    >>> w = torch.nn.Parameter(torch.ones(1))
    >>> SLIP([w], [lambda: w], on_infeasible="raise").step()
    Traceback (most recent call last):
    torch_slip.errors.InfeasibleError: The parameters are infeasible: ...
    """


class GradientError(ValueError):
    """A gradient of the loss holds a NaN or an infinity. Training can go on with the next batch.

    >>> from torch_slip import SLIP
    >>> w = torch.nn.Parameter(torch.zeros(1))
    >>> w.sqrt().backward()
    >>> SLIP([w], [lambda: w - 1]).step()
    Traceback (most recent call last):
    torch_slip.errors.GradientError: The gradient of parameter 0 of group 0, ...
    """


class CheckpointError(ValueError):
    """A checkpoint is damaged, or is for other constraints, another optimizer or a newer format.

    >>> from torch_slip import SLIP, SLIPAdam
    >>> w = torch.nn.Parameter(torch.zeros(1))
    >>> SLIPAdam([w]).load_state_dict(SLIP([w]).state_dict())
    Traceback (most recent call last):
    torch_slip.errors.CheckpointError: The checkpoint was written by SLIP, ...
    """


class RestoredWarning(UserWarning):
    """``step()`` found the parameters outside the constraints and moved them inside.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", RestoredWarning)  # For steps that may start outside.
    """


class StallWarning(UserWarning):
    """A constraint keeps cutting the steps to nothing, or an ``Expected`` stays out of bounds.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", StallWarning)  # Steps in this block raise it instead.
    """
