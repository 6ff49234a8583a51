"""Faults of a file, told apart from the option of ``read_libsvm`` that would get round them.

A caller whose user lacks those options, such as the trainer, shows ``plain`` alone.
"""


class _Advice(Exception):
    def __init__(self, plain: str, option: str = "") -> None:
        super().__init__(f"{plain} {option}".rstrip())
        self.plain, self.option = plain, option


class ContentError(_Advice, ValueError):
    """The content is bad or ambiguous."""


class TooLargeError(ContentError):
    """The dense matrix would take ``size`` bytes, which is more than is allowed."""

    def __init__(self, plain: str, option: str = "", size: int = 0) -> None:
        super().__init__(plain, option)
        self.size = size


class TargetsWarning(_Advice, UserWarning):
    """The labels look like the targets of a regression."""
