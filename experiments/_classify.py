"""Minibatches and scores for the scripts that train a classifier: the trainer's own."""

from torch_slip._trainer._classify import Data, loss_and_accuracy, minibatches, predict, split

__all__ = ["Data", "loss_and_accuracy", "minibatches", "predict", "split"]
