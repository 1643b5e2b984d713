"""The PyTorch layer. `make test-torch` sets up an environment for these."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import tvopt

torch = pytest.importorskip("torch", reason="`make test-torch` runs these")
pytestmark = pytest.mark.filterwarnings("error::tvopt.TrackingWarning")


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).standard_normal(shape), requires_grad=True)


def layer_of(kind):
    x, A, b, w = cp.Variable(3), cp.Parameter((5, 3)), cp.Parameter(5), cp.Parameter()
    misfit, slack = A @ x - b, cp.Variable()
    cost, constraints = {
        "quadratic": (cp.sum_squares(misfit) + cp.exp(w) * cp.norm1(x) / 4, [x >= -0.3]),
        "linear": (cp.norm1(misfit), [cp.abs(x) <= 1 + cp.square(w)]),
        "conic": (cp.norm(misfit), [cp.norm(x) <= 0.2 + cp.square(w)]),
        "smooth": (cp.sum(cp.logistic(misfit)) + cp.sum_squares(x - w), []),
    }[kind]
    model = cp.Problem(cp.Minimize(cost), [*constraints, slack == cp.sum(x)])
    return tvopt.torch.Layer(model, [A, b, w], [x, slack]), model, (A, b, w), x


@pytest.mark.parametrize("kind", ["quadratic", "linear", "conic", "smooth"])
@pytest.mark.parametrize("axes", [((), (), ()), ((), (2,), ()), ((2,), (2,), (2,))])
def test_it_solves_as_cvxpy_does_and_passes_gradcheck(kind, axes):
    layer, model, parameters, x = layer_of(kind)
    pairs = list(zip(axes, parameters, strict=True))
    values = [normal(*axis, *each.shape, seed=k) for k, (axis, each) in enumerate(pairs)]
    found, total = layer(*values)
    assert found.shape == (*axes[1], 3) and total.shape == axes[1]
    for (axis, parameter), value in zip(pairs, values, strict=True):
        parameter.value = value.detach().numpy()[-1 if axis else ()]
    model.solve(cp.CLARABEL, ignore_dpp=True)
    assert found.detach().reshape(-1, 3)[-1].numpy() == pytest.approx(x.value, abs=1e-4)
    assert torch.autograd.gradcheck(layer, values, check_forward_ad=True)


def test_an_unrolled_loop_has_one_backward_for_many_calls():
    layer, *_ = layer_of("quadratic")

    def loop(A, b, w):
        for _ in range(3):
            x, total = layer(A, b, w)
            b = b + x @ A.T + layer(A, b[0], w)[1]  # the same layer, with no batch axis
        return x, total

    assert torch.autograd.gradcheck(loop, (normal(5, 3), normal(2, 5, seed=1), normal(seed=2)))


def test_complex_and_symmetric_parameters_have_torchs_conventions():
    z, c, S = (
        cp.Variable(2, complex=True),
        cp.Parameter(2, complex=True),
        cp.Parameter((2, 2), PSD=True),
    )
    y = cp.Variable(2)
    cost = cp.sum_squares(z - c) + cp.quad_form(y, S) - cp.sum(y)
    model = cp.Problem(cp.Minimize(cost), [cp.norm(z) <= 0.5])
    layer = tvopt.torch.Layer(model, [c, S], [z, y, y])

    def solve(c, root):
        return layer(c, root @ root.T + torch.eye(2))

    value = torch.tensor([1 + 2j, -1j], dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(solve, (value, normal(2, 2)))


def test_a_network_trains_through_it_in_single_precision_and_can_be_copied():
    x, wish = cp.Variable(3), cp.Parameter(3)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), [cp.sum(x) == 1, x >= 0])
    layer, features = tvopt.torch.Layer(model, [wish], [x]), normal(16, 2).detach().float()
    (wanted,) = layer(features @ torch.tensor([[0.3, -0.2, 0.1], [0.0, 0.2, -0.3]]))
    weights = torch.zeros((2, 3), requires_grad=True)
    for _ in range(60):
        loss = (layer(features @ weights)[0] - wanted).square().mean()
        weights.data -= 2 * torch.autograd.grad(loss, weights)[0]
    assert loss.dtype == torch.float32 and loss < 1e-6
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert other(torch.tensor([1, 1, -3]))[0].tolist() == pytest.approx([0.5, 0.5, 0])


def test_bad_calls_say_what_is_wrong():
    x, low, high = cp.Variable(name="x"), cp.Parameter(name="low"), cp.Parameter(name="high")
    model = cp.Problem(cp.Minimize(cp.square(x)), [low <= x, x <= high])
    with pytest.raises(tvopt.ModelError, match="It has: low, high"):
        tvopt.torch.Layer(model, [low], [x])
    with pytest.raises(tvopt.ModelError, match="It has: x"):
        tvopt.torch.Layer(model, [low, high], [cp.Variable()])
    layer = tvopt.torch.Layer(model, [low, high], [x])
    with pytest.raises(tvopt.SignalError, match="each of low, high, not 1"):
        layer(torch.ones(2))
    with pytest.raises(tvopt.SignalError, match=r"'high' has the shape \(3,\)"):
        layer(torch.ones(2), torch.ones(3))
    with pytest.raises(cp.SolverError, match="In member 1: The problem is infeasible"):
        layer(torch.tensor([1.0, 3.0]), 2.0)
    with pytest.warns(tvopt.TrackingWarning, match="solver_args"):
        assert layer(torch.ones(2), 2.0, solver_args={"eps": 1e-8})[0].tolist() == [1, 1]
