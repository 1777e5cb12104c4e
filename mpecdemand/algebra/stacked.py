"""Several atoms side by side, as one. A program that repeats a function compiles far faster this way."""

from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from mpecdemand.algebra.atom import Atom, Pattern
from mpecdemand.runtime.arrays import Array, stacked


class Stacked(Atom):
    """Atoms of one kind, each on its own part of one input vector. Their outputs form one vector too."""

    def __init__(self, atoms: Sequence[Atom]) -> None:
        self.atoms, self.name = atoms, atoms[0].name
        self.is_affine, self.is_implicit = atoms[0].is_affine, atoms[0].is_implicit
        self._inputs = np.cumsum([0, *(sum(atom.input_sizes) for atom in atoms)]).tolist()
        self._outputs = np.cumsum([0, *(sum(atom.output_sizes) for atom in atoms)]).tolist()
        self.input_sizes, self.output_sizes = (self._inputs[-1],), (self._outputs[-1],)

    def value(self, u: Array) -> Array:
        """Return every atom's outputs."""
        return stacked([atom.value(u[inputs]) for atom, inputs, _ in self._parts()])

    def jacobian_pattern(self) -> Pattern:
        """Return a block for each atom."""
        return _joined([(atom.jacobian_pattern(), out.start, at.start) for atom, at, out in self._parts()])

    def jacobian(self, u: Array) -> Array:
        """Return the blocks' values."""
        return stacked([atom.jacobian(u[inputs]) for atom, inputs, _ in self._parts()])

    def hessian_pattern(self) -> Pattern:
        """Return a block for each atom."""
        return _joined([(atom.hessian_pattern(), at.start, at.start) for atom, at, _ in self._parts()])

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return the blocks' values."""
        return stacked([atom.hessian(u[inputs], weights[outputs]) for atom, inputs, outputs in self._parts()])

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return every atom's definition."""
        us, ys = ca.vertsplit(u, self._inputs), ca.vertsplit(y, self._outputs)
        return ca.vertcat(*(atom.symbolic(*parts) for atom, *parts in zip(self.atoms, us, ys, strict=True)))

    def symbolic_size(self) -> int:
        """Return the size of all the definitions."""
        return sum(atom.symbolic_size() for atom in self.atoms)

    def _parts(self) -> Iterator[tuple[Atom, slice, slice]]:
        for k, atom in enumerate(self.atoms):
            yield atom, slice(*self._inputs[k : k + 2]), slice(*self._outputs[k : k + 2])


def _joined(blocks: list[tuple[Pattern, int, int]]) -> Pattern:
    """Join patterns, each moved down and across by its two offsets."""
    rows = stacked([pattern[0] + down for pattern, down, _ in blocks])
    return rows, stacked([pattern[1] + across for pattern, _, across in blocks])
