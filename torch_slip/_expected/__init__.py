"""Constraints on a mean over minibatches: their step, their report, and their test on new data."""

from ._certify import certify
from ._controller import PREVIOUS, Controller
from ._report import estimates
from ._start import sampled_start

__all__ = ["PREVIOUS", "Controller", "certify", "estimates", "sampled_start"]
