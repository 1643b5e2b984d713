"""Every atom that CVXPY exports is tracked, and docs/atoms.md says truly how."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.compiler.agreement import assert_agrees, moving, noise, positive

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

W = noise(4, 4)
P = W @ W.T + np.eye(4)


def of_vector(name, *others, **options):
    return (4,), lambda y: getattr(cp, name)(y, *others, **options)


def of_matrix(name, *others, **options):
    return (2, 3), lambda Y: getattr(cp, name)(Y, *others, **options)


def of_square(name, *others, order=3, **options):
    return (order, order), lambda Y: getattr(cp, name)(
        cp.symmetric_wrap(Y + Y.T), *others, **options
    )


def of_pair(name, **options):
    return (2, 3), lambda Y: getattr(cp, name)(Y[0], Y[1], **options)


def support_of_ellipsoid(y):
    z = cp.Variable(4)
    return cp.suppfunc(z, [cp.norm(W @ z) <= 1, z >= -0.2])(y)


def perspective(y):
    u, s = cp.Variable(3), cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(u - 1), s) + cp.sum_squares(cp.hstack([u, s]) - y)


AFFINE = {
    "bmat": ((2, 3), lambda Y: cp.bmat([[Y, Y[:, :1]], [np.ones((1, 3)), Y[:1, :1]]])),
    "broadcast_to": of_vector("broadcast_to", (2, 4)),
    "concatenate": ((2, 3), lambda Y: cp.concatenate([Y, 2 * Y[:, :2]], axis=1)),
    "conj": ((4,), lambda y: cp.imag(cp.conj((1 + 2j) * y))),
    "conv": ((4,), lambda y: cp.conv(W[0, :3], y)),
    "convolve": ((4,), lambda y: cp.convolve(moving(3), y)),
    "cumsum": of_matrix("cumsum", axis=1),
    "deep_flatten": ((2, 3), lambda Y: cp.deep_flatten([Y, [Y[0], 1.0]])),
    "diag": ((3, 3), lambda Y: cp.diag(cp.diag(Y, 1), -1)),
    "diff": of_matrix("diff", k=2, axis=1),
    "einsum": ((2, 3), lambda Y: cp.einsum("ij,jk->ki", Y, W[:3])),
    "hermitian_wrap": of_square("hermitian_wrap"),
    "hstack": ((2, 3), lambda Y: cp.hstack([Y, Y[:, :1]])),
    "imag": ((4,), lambda y: cp.imag((W + 1j * P) @ y)),
    "kron": ((2, 3), lambda Y: cp.kron(moving(2, 2), Y) + cp.kron(Y, W[:2, :2])),
    "matmul": of_matrix("matmul", W[:3]),
    "mean": of_matrix("mean", axis=0),
    "moveaxis": ((2, 3, 2), lambda Y: cp.moveaxis(Y, [0], [2])),
    "multiply": of_matrix("multiply", W[:1, :3]),
    "outer": of_vector("outer", W[0, :3]),
    "partial_trace": ((4, 4), lambda Y: cp.partial_trace(Y, (2, 2), 1)),
    "partial_transpose": ((4, 4), lambda Y: cp.partial_transpose(Y, (2, 2), 1)),
    "permute_dims": ((2, 3, 2), lambda Y: cp.permute_dims(Y, (1, 2, 0))),
    "promote": ((4,), lambda y: cp.promote(y[1], (2, 2))),
    "psd_wrap": of_square("psd_wrap"),
    "real": ((4,), lambda y: cp.real((W + 1j * P) @ y)),
    "reshape": of_matrix("reshape", (3, 2), order="F"),
    "scalar_product": of_matrix("scalar_product", W[:2, :3]),
    "skew_symmetric_wrap": ((3, 3), lambda Y: cp.skew_symmetric_wrap(Y - Y.T)),
    "squeeze": ((2, 1, 3), lambda Y: cp.squeeze(Y)),
    "stack": ((2, 3), lambda Y: cp.stack([Y, 2 * Y], axis=1)),
    "sum": ((2, 3, 2), lambda Y: cp.sum(Y, axis=(0, 2))),
    "swapaxes": ((2, 3, 2), lambda Y: cp.swapaxes(Y, 0, 1)),
    "symmetric_wrap": of_square("symmetric_wrap"),
    "trace": ((4, 4), lambda Y: cp.trace(W @ Y) + cp.trace(Y)),
    "transpose": of_matrix("transpose"),
    "upper_tri": ((3, 3), lambda Y: cp.upper_tri(Y)),
    "vdot": of_matrix("vdot", W[:2, :3]),
    "vec": of_matrix("vec", order="F"),
    "vec_to_upper_tri": ((6,), lambda y: cp.vec_to_upper_tri(y)),
    "vstack": ((2, 3), lambda Y: cp.vstack([Y, Y[0]])),
}

# A key is the atom's name, and after a space what sets this use of it apart.
NONLINEAR = {
    "abs": of_vector("abs"),
    "cummax": of_matrix("cummax", axis=1),
    "cvar": of_vector("cvar", 0.6),
    "dotsort": of_vector("dotsort", [2.0, -1.0, 0.5]),
    "entr": of_vector("entr"),
    "exp": of_matrix("exp"),
    "geo_mean": of_vector("geo_mean", [1, 2, 3, 1]),
    "geo_mean by power cones": of_vector("geo_mean", [1, 2, 3, 1], approx=False),
    "harmonic_mean": of_vector("harmonic_mean"),
    "huber": ((4,), lambda y: cp.huber(y, moving(around=0.4, size=0.2, nonneg=True))),
    "inv_pos": of_vector("inv_pos"),
    "inv_prod": of_vector("inv_prod"),
    "kl_div of two variables": of_pair("kl_div"),
    "kl_div with one side known": of_vector("kl_div", positive(4)),
    "lambda_max": of_square("lambda_max"),
    "lambda_min": of_square("lambda_min"),
    "lambda_sum_largest": of_square("lambda_sum_largest", 2),
    "lambda_sum_smallest": of_square("lambda_sum_smallest", 2),
    "log": of_vector("log"),
    "log1p": of_vector("log1p"),
    "log_det": of_square("log_det"),
    "log_normcdf": of_vector("log_normcdf"),
    "log_sum_exp": of_matrix("log_sum_exp", axis=0),
    "loggamma": of_vector("loggamma"),
    "logistic": of_vector("logistic"),
    "matrix_frac": ((3, 3), lambda Y: cp.matrix_frac(Y[0] + 1, Y + Y.T + 3 * np.eye(3))),
    "max": of_matrix("max", axis=1),
    "maximum": ((2, 3), lambda Y: cp.maximum(Y[0], Y[1], 0.1)),
    "min": of_matrix("min", axis=0, keepdims=True),
    "minimum": of_pair("minimum"),
    "mixed_norm with p = 2, q = 1": of_matrix("mixed_norm", 2, 1),
    "mixed_norm otherwise": of_matrix("mixed_norm", 1, 2),
    "neg": of_vector("neg"),
    "norm with p = 1, 2, inf, fro or nuc": of_matrix("norm", "fro"),
    "norm otherwise": of_matrix("norm", 2),
    "norm1": of_matrix("norm1", axis=0),
    "norm2": of_matrix("norm2", axis=1),
    "normNuc": of_matrix("normNuc"),
    "norm_inf": of_matrix("norm_inf", axis=1),
    "perspective": ((4,), perspective),
    "pnorm with p = 2": of_vector("pnorm", 2),
    "pnorm with p > 1": of_vector("pnorm", 3),
    "pnorm with p < 1": of_vector("pnorm", 0.5),
    "pnorm by power cones": of_vector("pnorm", 1.7, approx=False),
    "pos": of_vector("pos"),
    "power with p = 2": of_vector("power", 2),
    "power with p > 1": of_vector("power", 1.5),
    "power with p < 1": of_vector("power", -0.5),
    "power by power cones": of_matrix("power", 2.7, approx=False),
    "ptp": of_matrix("ptp", axis=1),
    "quad_form": of_vector("quad_form", P),
    "quad_over_lin with no variable below": (
        (4,),
        lambda y: cp.quad_over_lin(y, moving(around=2.0, pos=True)),
    ),
    "quad_over_lin with no variable above": ((4,), lambda y: cp.quad_over_lin(moving(3), y[0])),
    "quad_over_lin of two variables": ((4,), lambda y: cp.quad_over_lin(y[1:], y[0] + 1)),
    "quantum_cond_entr": of_square("quantum_cond_entr", (2, 1), order=2, quad_approx=(3, 2)),
    "quantum_rel_entr": (
        (2, 2),
        lambda Y: cp.quantum_rel_entr(cp.symmetric_wrap(Y + Y.T), np.eye(2) + 0.2, (3, 2)),
    ),
    "rel_entr of two variables": of_pair("rel_entr"),
    "rel_entr with one side known": ((4,), lambda y: cp.rel_entr(positive(4), y)),
    "scalene": of_vector("scalene", 2, 0.5),
    "sigma_max": of_matrix("sigma_max"),
    "sqrt": of_vector("sqrt"),
    "square": of_vector("square"),
    "std": of_vector("std"),
    "sum_largest": of_vector("sum_largest", 2),
    "sum_smallest": of_vector("sum_smallest", 2),
    "sum_squares": of_matrix("sum_squares"),
    "suppfunc": ((4,), support_of_ellipsoid),
    "tr_inv": of_square("tr_inv"),
    "tv": of_matrix("tv"),
    "var": of_vector("var"),
    "von_neumann_entr": of_square("von_neumann_entr"),
    "xexp": ((4,), lambda y: cp.xexp(cp.pos(y))),
}

NOT_DCP = {
    "quasiconvex or quasiconcave only": [
        *("ceil", "floor", "sign", "length", "dist_ratio", "gen_lambda_max", "condition_number"),
    ],
    "log-log convex or concave only": [
        *("prod", "cumprod", "gmatmul", "one_minus_pos", "diff_pos", "eye_minus_inv", "resolvent"),
        "pf_eigenvalue",
    ],
}
CLASS_BEHIND_A_FUNCTION = [
    *("AddExpression", "MulExpression", "GeoMean", "GeoMeanApprox", "MatrixFrac", "Pnorm"),
    *("PnormApprox", "Power", "PowerApprox", "Prod", "QuadForm", "Sum", "Trace"),
]


def model_of(key):
    """The atom of a moving argument, in a problem with one minimizer."""
    shape, atom = (AFFINE | NONLINEAR)[key]
    x = cp.Variable(shape)
    value = atom(x + moving(*shape, seed=1, size=0.3))
    if key in AFFINE:
        cost = cp.sum_squares(value - noise(*value.shape))
    else:
        cost = cp.sum(value) if value.is_convex() else -cp.sum(value)
    return cp.Minimize(cost + cp.sum_squares(x - moving(*shape, seed=2, around=0.5)))


def treatment(key):
    model = tvopt.Problem(model_of(key))._model
    if model.size > model.user_size:
        return "Cones"
    return "Gradient" if all(t.function.smoothness is not None for t in model.terms) else "Prox"


def test_the_table_leaves_out_no_atom():
    exported = {
        name
        for name, value in vars(cp).items()
        if callable(value) and getattr(value, "__module__", "").startswith("cvxpy.atoms")
    }
    covered = {key.split()[0] for key in AFFINE | NONLINEAR}
    excluded = {*CLASS_BEHIND_A_FUNCTION, *(name for names in NOT_DCP.values() for name in names)}
    assert exported - covered - excluded == set()


@pytest.mark.parametrize("key", AFFINE | NONLINEAR)
def test_an_atom_reaches_the_optimum(key):
    # CVXPY's shortcuts fail on the quantum atoms.
    plain = {"ignore_dpp": True, "use_quad_obj": False} if key.startswith("quantum") else {}
    assert_agrees(model_of(key), **plain)


def documented(heading):
    page = (Path(__file__).parents[2] / "docs" / "atoms.md").read_text()
    [row] = re.findall(rf"^\| {heading} \|(.*)\|$", page, flags=re.MULTILINE)
    return {f"{name} {note}".strip() for name, note in re.findall(r"`(\w+)`(?: \((.*?)\))?", row)}


def test_the_docs_say_how_each_atom_is_treated():
    found = {key: treatment(key) for key in NONLINEAR}
    for heading in ("Gradient", "Prox", "Cones"):
        assert documented(heading) == {key for key in found if found[key] == heading}
    assert documented("Affine") == set(AFFINE)
    assert documented("Refused") == {name for names in NOT_DCP.values() for name in names}
