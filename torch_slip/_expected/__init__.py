"""Constraints on a mean over minibatches: their step, their report, and their test on new data."""

from ._certify import certify
from ._controller import Controller
from ._report import estimates
from ._start import sampled_start

__all__ = ["Controller", "certify", "estimates", "sampled_start"]
