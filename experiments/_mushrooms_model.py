"""The paper's mushrooms network, its data, and the quantity that is bounded: the trainer's own."""

from torch_slip._trainer._model import check_memory, load_data, network, squared_norm

__all__ = ["check_memory", "load_data", "network", "squared_norm"]
