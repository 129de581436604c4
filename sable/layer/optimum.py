"""The optimal power flow as a torch module. `optimum/derivatives.py` has the mathematics."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.arrays import Bools
from sable.errors import CaseError, DeviceError, InputError, SableError
from sable.grid.network import Network
from sable.grid.ties import NOT_OF_TIES, ties_in
from sable.layer.arguments import kind_of
from sable.optimum import solver
from sable.optimum.attempts import Optimised, solve
from sable.optimum.derivatives import DIFFERENTIABLE, OUTPUTS, check_differentiable, pull
from sable.optimum.optima import Optima
from sable.optimum.schedules import following_converters
from sable.scenarios.columns import COST_SCALE
from sable.solving.inputs import checked_inputs

_ONLY_FIRST = "the optimal power flow has only first derivatives, in reverse mode"


class OptimumOutput(NamedTuple):
    """A failed scenario is NaN, and its gradient is exactly zero."""

    cost: Tensor
    pg: Tensor
    qg: Tensor
    vm: Tensor
    va: Tensor
    converged: Tensor
    status: Tensor
    optima: Optima
    """The same answers as arrays with no gradient, with their `duals` and `violations`."""


class OptimalPowerFlow(torch.nn.Module):
    """The cheapest dispatch of each scenario, as a differentiable function of its inputs.

    It runs on the CPU, in FP64. It never falls back on Ipopt, whose answers have no gradient.
    """

    def __init__(
        self, net: Network, tol: float = 1e-6, threads: int | None = None, *, device: str = "cpu"
    ) -> None:
        """The arguments are those of `sable.OptimalPowerFlow`."""
        super().__init__()
        self._solver = solver.OptimalPowerFlow(net, tol, threads, device=str(device))
        if len(following_converters(net)):
            raise CaseError(
                f"{net.name} has a DC line with AC emulation or line-commutated converters, so "
                "its optimum has no gradient. sable.OptimalPowerFlow solves it"
            )

    @property
    def net(self) -> Network:
        return self._solver.net

    def extra_repr(self) -> str:
        return self.net.name

    @torch.compiler.disable
    def forward(
        self,
        pd: Any = None,
        qd: Any = None,
        *,
        cost_scale: Any = None,
        solve_islanded: bool = False,
        **scenarios: Any,
    ) -> OptimumOutput:
        """As `sable.OptimalPowerFlow.solve`, for tensors or arrays. It gives no warnings.

        The results are float32 if the floating-point tensors are all narrower than float64.
        """
        given = {"pd": pd, "qd": qd, COST_SCALE: cost_scale, **scenarios}
        tensors = {name: value for name, value in given.items() if isinstance(value, Tensor)}
        for name, tensor in tensors.items():
            _check(name, tensor)
        call = _OptimumCall(self._solver, given, list(tensors), solve_islanded)
        found = _Optimise.apply(call, *tensors.values())

        types = {tensor.dtype for tensor in tensors.values() if tensor.is_floating_point()}
        dtype = torch.float32 if types and torch.float64 not in types else torch.float64
        cost, pg, qg, vm, va = (each.to(dtype) for each in found)
        optima = call.solved.optima
        converged, status = torch.tensor(optima.converged), torch.tensor(optima.status)
        return OptimumOutput(cost, pg, qg, vm, va, converged, status, optima)


def _check(name: str, tensor: Tensor) -> None:
    if tensor.device.type != "cpu":
        raise DeviceError(
            f"the optimal power flow runs on the CPU only, but {name} is on {tensor.device}. "
            "Pass it as .cpu(), which keeps its gradient"
        )
    kind_of(name, tensor)
    is_known = name in solver.OPTIMUM_INPUTS  # The solver refuses other names.
    if is_known and name not in DIFFERENTIABLE and tensor.requires_grad and torch.is_grad_enabled():
        raise InputError(
            f"an optimum has no gradient in {name}, so pass {name}.detach(). "
            f"It has one in {', '.join(DIFFERENTIABLE)}"
        )


class _OptimumCall:
    """All that `_Optimise` takes and gives besides tensors, whose `names` it has in their order."""

    solved: Optimised
    is_tie: Bools

    def __init__(
        self,
        opf: solver.OptimalPowerFlow,
        given: dict[str, Any],
        names: list[str],
        solve_islanded: bool,
    ) -> None:
        self.opf, self.names, self.solve_islanded = opf, names, solve_islanded
        self.arrays = {name: value for name, value in given.items() if name not in names}
        self.wrt = [name for name in names if torch.is_grad_enabled() and given[name].requires_grad]


class _Optimise(torch.autograd.Function):
    @staticmethod
    def forward(call: _OptimumCall, *tensors: Tensor) -> Any:
        given = call.arrays | dict(zip(call.names, map(_as_array, tensors), strict=True))
        checked = solver.call_of(call.opf, "cost", given, call.solve_islanded)
        # The backward pass reads the inputs again, and the caller may have changed its own by then.
        checked = checked._replace(inputs={n: each.copy() for n, each in checked.inputs.items()})
        for name in call.wrt:
            check_differentiable(checked.posed, name)
        impedances = checked_inputs(call.opf.net, {name: given.get(name) for name in ("r", "x")})
        call.is_tie = ties_in(call.opf.net, impedances)
        call.solved = solve(checked, keeps_points=bool(call.wrt))
        return tuple(torch.tensor(getattr(call.solved.optima, name)) for name in OUTPUTS)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call, *tensors = inputs
        ctx.forms = [(tensor.shape, tensor.dtype) for tensor in tensors]
        ctx.save_for_backward(output[0])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        call, needed = ctx.call, ctx.needs_input_grad[1:]
        wrt = [name for name, is_needed in zip(call.names, needed, strict=True) if is_needed]
        pulled = _Pull.apply(call, wrt, *ctx.saved_tensors, *gradients)
        found = dict(zip(wrt, pulled, strict=True))
        return None, *(
            found[name].sum_to_size(shape).to(dtype) if name in found else None
            for name, (shape, dtype) in zip(call.names, ctx.forms, strict=True)
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise SableError(_ONLY_FIRST)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *arguments: Any) -> Any:
        raise SableError("the optimal power flow takes a batch itself; pass one in place of vmap")


class _Pull(torch.autograd.Function):
    """It takes the cost, and so depends on the inputs. A second derivative is then noticed."""

    @staticmethod
    def forward(call: _OptimumCall, wrt: list[str], cost: Tensor, *gradients: Tensor) -> Any:
        found = pull(call.solved, dict(zip(OUTPUTS, map(_as_array, gradients), strict=True)), wrt)
        for name in found.keys() & NOT_OF_TIES.keys():  # The method took ties for branches.
            found[name] *= ~call.is_tie
        return tuple(torch.from_numpy(found[name]) for name in wrt)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise SableError(_ONLY_FIRST)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], call: Any, wrt: list[str], *tensors: Tensor) -> Any:
        """For `torch.func.jacrev`, which pulls many gradients back through one solve."""
        pairs, found = list(zip(tensors, dims[2:], strict=True)), []
        for k in range(info.batch_size):
            own = (tensor if dim is None else tensor.select(dim, k) for tensor, dim in pairs)
            found.append(_Pull.apply(call, wrt, *own))
        return tuple(map(torch.stack, zip(*found, strict=True))), (0,) * len(wrt)


def _as_array(tensor: Tensor) -> np.ndarray[Any, Any]:
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy(force=True)
