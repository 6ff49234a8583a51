"""The exceptions and warnings of the package. Whatever raises one leaves the parameters intact."""

__all__ = [
    "CheckpointError",
    "ConstraintError",
    "GradientError",
    "InfeasibleError",
    "RestoredWarning",
    "StallWarning",
]


class ConstraintError(ValueError):
    """A constraint is malformed, random, not finite, or cannot be differentiated."""


class InfeasibleError(ValueError):
    """The parameters are outside the constraints, and could not or may not be moved inside."""


class GradientError(ValueError):
    """A gradient of the loss holds a NaN or an infinity."""


class CheckpointError(ValueError):
    """A checkpoint is damaged, or is for other constraints, another optimizer or a newer format."""


class RestoredWarning(UserWarning):
    """``step()`` found the parameters outside the constraints and moved them inside."""


class StallWarning(UserWarning):
    """A constraint keeps cutting the steps to nothing."""
