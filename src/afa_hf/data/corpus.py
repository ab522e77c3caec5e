"""The released import path of `to_dataset`."""

from afa_hf.released import moved

__getattr__ = moved("to_dataset", "afa_hf.training.corpus")
