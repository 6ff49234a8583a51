"""Constraints on a mean over minibatches: their step, their report, and their test on new data."""

from ._certify import certify
from ._report import estimates
from ._start import sampled_start
from ._tracker import Tracker

__all__ = ["Tracker", "certify", "estimates", "sampled_start"]
