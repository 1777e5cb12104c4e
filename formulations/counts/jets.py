"""Arithmetic on functions of two inputs that carries their first and second derivatives along."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Jet:
    """A function of (x, y) in each row: its value, its gradient, and the three entries of its Hessian."""

    value: Any
    x: Any
    y: Any
    xx: Any
    xy: Any
    yy: Any

    @classmethod
    def of_y(cls, y: Any) -> "Jet":
        """Return the second input itself."""
        return cls(y, 0.0, 1.0, 0.0, 0.0, 0.0)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.x, self.y, self.xx, self.xy, self.yy))

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Jet(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))
        return Jet(self.value + other, self.x, self.y, self.xx, self.xy, self.yy)

    def __sub__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Jet(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))
        return self + -other

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(*(part * other for part in self))
        f, g = self, other
        return Jet(
            f.value * g.value,
            f.x * g.value + f.value * g.x,
            f.y * g.value + f.value * g.y,
            f.xx * g.value + 2 * f.x * g.x + f.value * g.xx,
            f.xy * g.value + f.x * g.y + f.y * g.x + f.value * g.xy,
            f.yy * g.value + 2 * f.y * g.y + f.value * g.yy,
        )

    def exp(self) -> "Jet":
        """Return the exponential."""
        factors = Jet(1.0, self.x, self.y, self.xx + self.x**2, self.xy + self.x * self.y, self.yy + self.y**2)
        return factors * np.exp(self.value)
