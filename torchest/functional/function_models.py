"""Estimators that a torch function defines: GMM and M-estimation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchest.engine.dependence import Dependence
from torchest.engine.status import Status
from torchest.engine.transforms import Closure, eager, is_tracked, off_tape
from torchest.errors import ConvergenceError, InputError
from torchest.functional.inputs import (
    IdTensors,
    align_batch,
    check_ids,
    check_rows,
    check_values,
    to_dependence,
    working_dtype,
)
from torchest.functional.result import Plain, Result
from torchest.models.gmm.general import (
    FunctionMoments,
    GeneralGMM,
    check_steps,
    first_covariance,
    invert_weight,
    moment_labels,
    require_enough_moments,
)
from torchest.models.m_estimator import MEstimator
from torchest.models.row_function import RowFunction, RowValues
from torchest.models.tracked.gmm import Solved, track_gmm
from torchest_kernels import batch_shape

_MATRICES = ("instruments", "first_weight")

Inputs = dict[str, Tensor]
Solver = Callable[[RowFunction, Inputs, Sequence[Tensor]], tuple[Plain, Sequence[Tensor]]]


@eager
def gmm(
    moments: Callable[[Tensor], RowValues],
    start: Tensor,
    *,
    instruments: Tensor | None = None,
    steps: int | str = 2,
    first_weight: Tensor | None = None,
    windmeijer: bool = False,
    cluster: IdTensors = None,
    lag: int | None = None,
    weights: Tensor | None = None,
) -> Result:
    """GMM for E[moments(theta)] = 0, where `theta` is like `start [..., p]`; gives `[..., n, m]`.

    With `instruments [..., n, q]` the function gives residuals, and each multiplies each
    instrument. The optimal weight is robust, by `cluster`, or Newey-West over consecutive rows up
    to `lag`. The other options are those of `torchest.gmm`.

    >>> F.gmm(lambda b: y - (x @ b).exp(), torch.zeros(k), instruments=z).coef
    """
    check_steps(steps, windmeijer)
    problem = _Problem.of(moments, start, weights)
    n, device, given, z_labels = problem.function.n, start.device, {}, []
    if instruments is not None:
        given["instruments"] = check_rows("instruments", instruments, n, device, -2)
        z_labels = [str(column) for column in range(instruments.shape[-1])]
    labels = moment_labels(problem.function.labels, z_labels)
    require_enough_moments(len(labels), start.shape[-1])
    if first_weight is not None:
        if not isinstance(first_weight, Tensor) or first_weight.shape[-2:] != (len(labels),) * 2:
            raise InputError(f"first_weight must be a tensor [..., {len(labels)}, {len(labels)}].")
        given["first_weight"] = check_rows("first_weight", first_weight, None, device, -2)
    problem = replace(problem, inputs=problem.inputs | given)

    def model(
        function: RowFunction, inputs: Inputs, dependence: Dependence, invert: Callable
    ) -> GeneralGMM:
        z, first = (inputs.get(name) for name in _MATRICES)
        z = None if z is None else z.mT.to(function.dtype)
        stated = FunctionMoments(function, z, None if first is None else invert(first.double()))
        options = (steps, dependence, windmeijer, function.dtype)
        return GeneralGMM(
            stated, inputs["start"], *options, weights=inputs.get("weights"), labels=labels
        )

    def solve(
        function: RowFunction, inputs: Inputs, ids: Sequence[Tensor]
    ) -> tuple[Plain, Sequence[Tensor]]:
        dependence = to_dependence(ids, lag, n, device)
        built = model(function, inputs, dependence, first_covariance)
        estimate = built.fit()
        if estimate.status.ndim == 0:
            built.raise_if_failed(estimate, range(start.shape[-1]))
        built.report_redundant(estimate)
        plain = Plain(built, estimate, function.dtype, dependence=dependence)
        return plain, Solved.parts(estimate, built.start)

    plain, outputs, parts = problem.solve(solve, check_ids("cluster", cluster, n))
    tracking = None
    if problem.is_tracked:
        live = model(problem.function, problem.inputs, plain.dependence, invert_weight)
        tracking = track_gmm(live, Solved(*parts))
    return Result.of(plain, outputs, tracking)


@eager
def m_estimate(
    loss: Callable[[Tensor], Tensor], start: Tensor, *, weights: Tensor | None = None
) -> Result:
    """Minimise the sum of `loss(theta) [..., n]`, where `theta` is like `start [..., p]`.

    The loss needs two derivatives. If it is minus a log likelihood, `vcov(kind="iid")`, the
    inverse Hessian, is the classical variance.

    >>> F.m_estimate(lambda b: (y - x @ b).cosh().log(), torch.zeros(k)).vcov()
    """
    problem = _Problem.of(loss, start, weights)
    if (columns := len(problem.function.labels)) > 1:
        raise InputError(
            f"loss must give one value for each row, not {columns}. For a batch, give start the "
            "same leading dimensions."
        )

    def solve(
        function: RowFunction, inputs: Inputs, ids: Sequence[Tensor]
    ) -> tuple[Plain, Sequence[Tensor]]:
        model = MEstimator(function, inputs["start"], weights=inputs.get("weights"))
        estimate = model.fit()
        if estimate.status.ndim == 0 and not estimate.converged:
            raise ConvergenceError(
                f"No unique minimum was found in {estimate.steps} steps: "
                f"{Status(int(estimate.status)).explanation}. Check that the loss is smooth and "
                "depends on every parameter, or try other starting values."
            )
        coef = estimate.coef.where(estimate.converged[..., None], model.start)
        return Plain(model, estimate, function.dtype), [coef, estimate.converged]

    plain, outputs, parts = problem.solve(solve, [])
    model = MEstimator(problem.function, start, weights=weights)
    return Result.of(plain, outputs, model.track(*parts) if problem.is_tracked else None)


@dataclass(frozen=True, eq=False)
class _Problem:
    """A user's function, and the tensors that go with it by name."""

    function: RowFunction
    inputs: Inputs

    @classmethod
    def of(
        cls, function: Callable[[Tensor], RowValues], start: Tensor, weights: Tensor | None
    ) -> "_Problem":
        if not callable(function):
            raise InputError(
                f"Expected a function of the parameters, not {type(function).__name__}."
            )
        if (
            not isinstance(start, Tensor)
            or not start.ndim
            or not start.numel()
            or start.is_complex()
        ):
            raise InputError("start must be a real tensor [..., p] of starting values.")
        rows = RowFunction.probed(function, start.detach().to(working_dtype(start)))
        inputs = {"start": start.detach().double()}
        if weights is not None:
            inputs["weights"] = check_rows("weights", weights, rows.n, start.device, -1).to(
                rows.dtype
            )
        return cls(rows, inputs)

    @property
    def is_tracked(self) -> bool:
        return is_tracked(*self.inputs.values(), self.function(self.inputs["start"]))

    def solve(
        self, solver: Solver, ids: Sequence[Tensor]
    ) -> tuple[Plain, Sequence[Tensor], Sequence[Tensor]]:
        """Run `solver` off the tape. Gives the fit, its `outputs`, and the solver's own tensors."""
        inputs, _ = align_batch(self.inputs, _MATRICES)
        closure = Closure.of(self.function, inputs["start"])
        ends = len(inputs), len(inputs) + len(ids)

        def solve(depth: int, *tensors: Tensor) -> tuple[Plain, list[Tensor]]:
            plain = {name: tensor.clone() for name, tensor in zip(inputs, tensors)}
            check_values(plain)
            captured, function = tensors[ends[1] :], self.function
            mapped = batch_shape(*(tensor.shape[:depth] for tensor in tensors))
            start = plain["start"].expand(*mapped, *plain["start"].shape[depth:])
            batch = align_batch(plain | {"start": start}, _MATRICES)[1]
            plain["start"] = start = start.expand(*batch, -1)
            if captured:
                columns = closure.on_plain(depth, captured)
                function = replace(
                    function, function=lambda at: columns(at).mT, batch_dims=len(batch)
                )
            function.check(start)
            fit, extra = solver(function, plain, tensors[ends[0] : ends[1]])
            return fit, [*fit.outputs, *extra]

        fit, found = off_tape(solve, *inputs.values(), *ids, *closure.captured)
        return fit, found[:3], found[3:]
