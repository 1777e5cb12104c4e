"""Python functions as CasADi functions, and a way to pass their errors and Ctrl-C out of the solver."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.interrupts import intercepting, interruptible


class HeldError:
    """Keeps an exception from a callback until the solver stops. The solver would treat it as a bad point."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    def guard(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function. Return None, and hold the error, if it fails or an earlier one has."""
        if self.error is None:
            try:
                return function(*arguments)
            except BaseException as error:
                self.error = error
        return None

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Hold Ctrl-C as well, which may arrive between callbacks, and raise what was held at the end."""
        try:
            with interruptible(), intercepting(self.guard):
                yield
        finally:
            if self.error is not None:
                raise self.error


class Callback(ca.Callback):
    """A CasADi function whose outputs are each computed on demand, by a Python function of all the inputs.

    CasADi does not keep the object alive, so the caller must hold a reference to it.
    """

    def __init__(
        self,
        name: str,
        inputs: Mapping[str, int],
        outputs: Mapping[str, tuple[ca.Sparsity, Callable[..., Array | float]]],
        held: HeldError,
        on_error: float = np.nan,
    ) -> None:
        ca.Callback.__init__(self)
        self._input_names, self._input_sizes = list(inputs), list(inputs.values())
        self._output_names, self._outputs = list(outputs), list(outputs.values())
        self._held, self._on_error = held, on_error
        self.construct(name, {})

    def get_n_in(self) -> int:
        """Return the number of inputs."""
        return len(self._input_sizes)

    def get_n_out(self) -> int:
        """Return the number of outputs."""
        return len(self._outputs)

    def get_name_in(self, position: int) -> str:
        """Return the name of an input."""
        return self._input_names[position]

    def get_name_out(self, position: int) -> str:
        """Return the name of an output."""
        return self._output_names[position]

    def get_sparsity_in(self, position: int) -> ca.Sparsity:
        """Return the shape of an input."""
        return ca.Sparsity.dense(self._input_sizes[position])

    def get_sparsity_out(self, position: int) -> ca.Sparsity:
        """Return the pattern of an output."""
        return self._outputs[position][0]

    def has_eval_buffer(self) -> bool:
        """Ask for raw memory, which saves converting to CasADi's matrices."""
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        """Fill the requested outputs."""
        sized = zip(arguments, self._input_sizes, strict=True)
        inputs = [np.zeros(size) if memory is None or not size else np.frombuffer(memory) for memory, size in sized]
        for memory, (_, compute) in zip(results, self._outputs, strict=True):
            if memory is not None and len(memory):
                values = self._held.guard(compute, *inputs)
                np.frombuffer(memory)[:] = self._on_error if values is None else values
        return 0


def sparsity(shape: tuple[int, int], rows: Array, columns: Array) -> ca.Sparsity:
    """Return CasADi's form of a pattern that is sorted by column."""
    return ca.Sparsity(*shape, np.searchsorted(columns, np.arange(shape[1] + 1)).tolist(), rows.tolist())
