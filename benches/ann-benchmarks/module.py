"""Defines the class that ann-benchmarks or VIBE imports, once this folder has been copied among its algorithms."""

from ..base.module import BaseANN
from .adapter import Adapter


class Rnnd(Adapter, BaseANN):
    pass
