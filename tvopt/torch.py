"""A CVXPY model as a layer of a PyTorch network."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.batch.batch import Batch, optima_of
from tvopt.batch.members import of_members
from tvopt.errors import ModelError, SignalError, diverted_warnings, warn
from tvopt.extras import import_extra
from tvopt.methods.exact import Exact
from tvopt.packing import Array
from tvopt.problem import Problem
from tvopt.status import NO_SOLUTION

torch = import_extra("torch")

__all__ = ["Layer"]

_KEPT_BATCHES = 4  # of different sizes


class Layer(torch.nn.Module):  # type: ignore[name-defined]
    """Maps the parameters of a model to its solution, differentiably.

    Args:
        model: A `cp.Problem`. It need not be DPP.
        parameters: All its parameters, in the order of the layer's arguments.
        variables: Those that the layer returns.
        threads: As for `Problem.batch`.
        options: Those of `Exact`, such as `accuracy`.
    """

    def __init__(
        self,
        model: Any,
        parameters: Iterable[Any],
        variables: Iterable[Any],
        *,
        threads: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self._model, self._problem = model, Problem.from_cvxpy(model)
        self._inputs, self._outputs = list(parameters), list(variables)
        self._method, self._threads = Exact(**options), threads
        self._batches: dict[int, Batch] = {}
        own = [each for each in model.parameters() if not isinstance(each, cp.CallbackParam)]
        if sorted(map(id, self._inputs)) != sorted(map(id, own)):
            names = ", ".join(each.name() for each in own) or "none"
            raise ModelError(f"`parameters` must list each of the model's once. It has: {names}.")
        if not {*map(id, self._outputs)} <= {*map(id, model.variables())}:
            names = ", ".join(each.name() for each in model.variables())
            raise ModelError(f"`variables` must list some of the model's. It has: {names}.")

    def forward(self, *values: Any, solver_args: Mapping[str, Any] | None = None) -> Any:
        """A tuple with a tensor for each variable, given one for each parameter.

        If a value has one more, leading, axis, so has the solution. Each row starts from the
        same row of the last call. `solver_args` are for other solvers, and are not used.
        """
        if solver_args:
            warn("tvopt has no use for `solver_args`. Give the layer an `accuracy`.", once=True)
        if len(values) != len(self._inputs):
            names = ", ".join(each.name() for each in self._inputs)
            raise SignalError(f"The layer takes a value for each of {names}, not {len(values)}.")
        tensors = [
            each if torch.is_tensor(each) else torch.tensor(np.array(each)) for each in values
        ]
        return _Solve.apply(self, *tensors)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batches": {}, "_problem": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_problem": Problem.from_cvxpy(state["_model"])})

    def _solve(self, size: int, values: list[Array]) -> Batch:
        batch = self._batches.pop(size, None)
        if batch is None:
            batch = self._problem.batch(size, self._method, threads=self._threads)
        self._batches = dict([*self._batches.items(), (size, batch)][-_KEPT_BATCHES:])
        warnings: list[tuple[str, type[Warning]]] = []
        with diverted_warnings(lambda *warning: warnings.append(warning)):
            batch.step(0.0, dict(zip(self._inputs, values, strict=True)))
        for status in NO_SOLUTION:
            if members := np.flatnonzero(batch.status == status).tolist():
                remedy = "A layer needs a solution: soften a constraint, or add a cost."
                raise of_members(members, ModelError(f"The problem is {status}. {remedy}"))
        for warning in warnings:
            warn(*warning)
        return batch


class _Solve(torch.autograd.Function):  # type: ignore[name-defined]
    """Each call keeps a copy of its solutions, so more calls may come before its `backward`."""

    @staticmethod
    def forward(context: Any, layer: Layer, *tensors: Any) -> Any:
        pairs = list(zip(layer._inputs, tensors, strict=True))
        context.has_rows = [tensor.ndim > parameter.ndim for parameter, tensor in pairs]
        sizes = [len(tensor) for parameter, tensor in pairs if tensor.ndim > parameter.ndim]
        batch = layer._solve(sizes[0] if sizes else 1, list(map(_numbers, tensors)))
        context.layer, context.optima = layer, optima_of(batch)
        context.kinds = [(tensor.shape, tensor.dtype, tensor.device) for tensor in tensors]
        return _outputs(context, map(batch.value, layer._outputs))

    @staticmethod
    @torch.autograd.function.once_differentiable  # type: ignore[untyped-decorator]
    def backward(context: Any, *gradients: Any) -> Any:
        layer = context.layer
        totals: dict[Any, Array] = {}
        for variable, gradient in zip(layer._outputs, gradients, strict=True):
            totals[variable] = totals.get(variable, 0.0) + _numbers(gradient)
        pairs = zip(layer._inputs, context.needs_input_grad[1:], strict=True)
        found = context.optima.backward(totals, [each for each, is_needed in pairs if is_needed])
        results = []
        for parameter, has_rows, (shape, dtype, device) in zip(
            layer._inputs, context.has_rows, context.kinds, strict=True
        ):
            if (rows := found.get(parameter)) is not None:
                rows = rows if dtype.is_complex else rows.real
                total = np.reshape(rows if has_rows else rows.sum(axis=0), shape)
                rows = torch.as_tensor(total).to(device, dtype)
            results.append(rows)
        return None, *results

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Any) -> Any:
        pairs = zip(context.layer._inputs, tangents, strict=True)
        changes = {each: _numbers(tangent) for each, tangent in pairs if tangent is not None}
        found = context.optima.derivative(changes)
        return _outputs(context, (found[variable] for variable in context.layer._outputs))


def _numbers(tensor: Any) -> Array:
    return tensor.to("cpu", torch.complex128 if tensor.is_complex() else torch.float64).numpy(
        force=True
    )


def _outputs(context: Any, arrays: Iterable[Array]) -> Any:
    """With the arguments' precision, on their device, and with a batch axis if they have one."""
    exact = [d.to_real() for _, d, _ in context.kinds if d.is_floating_point or d.is_complex]
    real = functools.reduce(torch.promote_types, exact) if exact else torch.get_default_dtype()
    device = context.kinds[0][2] if context.kinds else "cpu"
    tensors = (torch.as_tensor(rows if any(context.has_rows) else rows[0]) for rows in arrays)
    return tuple(
        each.to(device, real.to_complex() if each.is_complex() else real) for each in tensors
    )
