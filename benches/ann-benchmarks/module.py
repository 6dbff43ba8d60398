"""What a runner imports, once this folder is among its algorithms."""

from ..base.module import BaseANN
from .adapter import Adapter


class Rnnd(Adapter, BaseANN):
    pass
