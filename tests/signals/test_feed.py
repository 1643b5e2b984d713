import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from tvopt.errors import SignalError
from tvopt.packing import Field, Packing
from tvopt.signals.feed import Feed
from tvopt.signals.table import Table
from tvopt.signals.times import Times

# The packings of 2 x 2 parameters with these attributes.
PAIRS = Packing((2, 2), 8, np.tile(np.arange(4), 2), np.arange(8), np.repeat([1, 1j], 4))
DIAGONAL = Packing((2, 2), 2, np.array([0, 3]), np.arange(2), np.ones(2))
PACKINGS = dict.fromkeys(["complex", "imag", "hermitian"], PAIRS)
PACKINGS |= dict.fromkeys(["diag", "sparsity"], DIAGONAL)
EYE = np.eye(2)
TIMES = Times.of(range(4))


def feed(shape, signal=None, *, infinite=False, **attributes):
    packing = next((PACKINGS[a] for a in attributes if a in PACKINGS), Packing.plain(shape))
    leaf = cp.Parameter(shape, **attributes)
    may_be_infinite = np.broadcast_to(infinite, packing.size)
    return Feed(Field(leaf.id, "p", 0, (packing,)), leaf.attributes, signal, may_be_infinite)


@pytest.mark.parametrize(
    ("shape", "attributes", "value", "flat"),
    [
        ((), {}, True, [1]),
        ((), {}, np.array([[3]]), [3]),
        ((1, 1), {}, 2.5, [2.5]),
        ((2,), {}, pd.Series([1, 2], dtype="Int64"), [1, 2]),
        ((2,), {}, np.array([1, 2], dtype=complex), [1, 2]),
        ((2,), {"infinite": [False, True]}, [0, -np.inf], [0, -np.inf]),
        ((2,), {"nonneg": True}, [-1e-12, 1], [-1e-12, 1]),
        ((2,), {"integer": [(1,)]}, [0.5, 2], [0.5, 2]),
        ((2, 2), {}, np.asfortranarray([[1, 2], [3, 4]]), [1, 2, 3, 4]),
        ((2, 2), {}, sp.csr_array([[0, 2], [3, 0]]), [0, 2, 3, 0]),
        ((2, 2), {"PSD": True}, np.full((2, 2), 1e12), [1e12] * 4),
        ((2, 2), {"NSD": True}, -EYE, [-1, 0, 0, -1]),
        ((2, 2), {"diag": True}, sp.diags_array([1.0, 2.0]), [1, 2]),
        ((2, 2), {"hermitian": True}, [[1, 2j], [-2j, 3]], [1, 0, 0, 3, 0, 2, -2, 0]),
    ],
)
def test_good_values_are_packed_alike_by_every_route(shape, attributes, value, flat):
    assert_array_equal(feed(shape, **attributes).pack(value, 0), flat)
    for signal in (lambda t: value, Table([value] * 4, range(4))):
        block, error = feed(shape, signal, **attributes).sample(TIMES)
        assert error is None
        assert block.flags.c_contiguous
        assert block.flags.writeable  # Numba takes a read-only array for another type
        assert_array_equal(block, np.array([flat] * 4, dtype=float), strict=True)


@pytest.mark.parametrize(
    ("shape", "attributes", "value", "message"),
    [
        ((2,), {}, 1.0, r"shape \(2,\), got a scalar"),
        ((2,), {}, np.ones((2, 1)), r"shape \(2,\), got shape \(2, 1\)"),
        ((2, 3), {}, np.ones((3, 2)), r"shape \(2, 3\), got shape \(3, 2\)"),
        ((), {}, "1.5", "numbers, got the text '1.5'"),
        ((), {}, None, "numbers, got None"),
        ((), {}, np.datetime64("2024"), "numbers, got the time 2024"),
        ((), {}, cp.Constant(1), "numbers, got .* of type Constant"),
        ((2,), {}, [1, "a"], r"numbers, got the text 'a' in entry \[1\]"),
        ((2,), {}, np.ma.array([1, 2], mask=[0, 1]), r"numbers, got a masked value in entry \[1\]"),
        ((2,), {}, [1, np.ma.masked], r"numbers, got a masked value in entry \[1\]"),
        ((2, 2), {"infinite": True}, [[1, 1], [np.nan, 1]], r"numbers, got NaN in entry \[1, 0\]"),
        ((2,), {"infinite": [True, False]}, [np.inf] * 2, r"finite values, got inf in entry \[1\]"),
        ((), {"nonneg": True}, -1e-6, r"values ≥ 0 \(nonneg=True\), got -1e-06"),
        ((), {"pos": True}, -1, r"values ≥ 0 \(pos=True\)"),
        ((), {"nonpos": True}, 1, r"values ≤ 0 \(nonpos=True\)"),
        ((), {"neg": True}, 1, r"values ≤ 0 \(neg=True\)"),
        ((2,), {"bounds": [0, np.array([5, 1])]}, [2, 2], r".* \[0.0, 1.0\], got 2.0 in entry \[1"),
        ((2, 2), {"diag": True, "nonneg": True}, [[1, 0], [0, -1]], r".* -1.0 in entry \[1, 1\]"),
        ((2, 2), {"diag": True}, sp.csr_array([[1, 5], [0, 1]]), r"a diag.* 5 in entry \[0, 1\]"),
        ((2, 2), {"diag": True}, sp.eye_array(3), r"shape \(2, 2\), got shape \(3, 3\)"),
    ],
)
def test_bad_values_are_refused(shape, attributes, value, message):
    with pytest.raises(SignalError, match=f"Parameter 'p' at t = 7: expected {message}"):
        feed(shape, **attributes).pack(value, 7)


@pytest.mark.parametrize(
    ("attributes", "good", "bad", "message"),
    [
        ({}, EYE, 1j * EYE, r"real values, got 1j in entry \[0, 0\]"),
        ({"integer": True}, EYE, EYE / 2, "whole numbers"),
        ({"boolean": True}, EYE, 2 * EYE, "0 or 1"),
        ({"symmetric": True}, EYE, [[1, 2], [3, 1]], r"a symm.* 2.0 in entry \[0, 1\] and 3.0"),
        ({"PSD": True}, EYE, [[1, 1], [0, 1]], "a symmetric"),
        ({"PSD": True}, EYE, [[1, 2], [2, 1]], "a positive semi.* eigenvalue -1"),
        ({"PSD": True}, EYE, [[np.inf, 0], [0, 1]], "finite values"),
        ({"NSD": True}, -EYE, [[-1, 0], [0, 2]], "a negative semi.* eigenvalue 2"),
        ({"hermitian": True}, EYE, [[1, 1j], [1j, 1]], "a Hermitian"),
        ({"imag": True}, 1j * EYE, EYE, "imaginary values"),
        ({"diag": True}, EYE, np.ones((2, 2)), "a diagonal"),
        ({"sparsity": [(0, 1), (0, 1)]}, EYE, np.ones((2, 2)), "zeros outside its sparsity"),
    ],
)
def test_a_broken_structure_ends_the_block_at_its_sample(attributes, good, bad, message):
    table = Table([good, good, bad, good], range(4))
    for signal in (table, lambda t: table(t)):
        source = feed((2, 2), signal, **attributes)
        block, error = source.sample(TIMES)
        assert_array_equal(block, [source.pack(good, 0)] * 2)
        with pytest.raises(SignalError, match=f"'p' at t = 2: expected {message}"):
            raise error
    with pytest.raises(SignalError, match=f"'p', in its value: expected {message}"):
        source.pack(bad, None)


def test_the_earliest_fault_wins_whichever_check_finds_it():
    table = Table([EYE, -EYE, [[1, 1], [0, 1]], 1j * EYE], range(4))
    block, error = feed((2, 2), table, PSD=True).sample(TIMES)
    assert len(block) == 1
    assert "t = 1: expected a positive semidefinite" in str(error)


def test_limits_are_the_entrywise_validation():
    source = feed((2,), infinite=[True, False], nonneg=True)
    assert source.lower.tolist() == [-1e-10, -1e-10]
    assert source.upper.tolist() == [np.inf, np.finfo(float).max]
    assert source.entrywise
    for attribute in ("symmetric", "integer", "complex", "diag"):
        assert not feed((2, 2), **{attribute: True}).entrywise


def test_a_function_is_called_once_a_sample_and_may_reuse_its_buffer():
    calls, buffer = [], np.zeros(2)

    def signal(t):
        calls.append(t)
        buffer[:] = t
        return buffer

    block, _ = feed((2,), signal).sample(Times.of([3, 1, 1]))
    assert calls == [3, 1, 1]
    assert_array_equal(block, [[3, 3], [1, 1], [1, 1]])


def test_a_signal_that_raises_keeps_what_came_before():
    block, error = feed((), lambda t: 2 / (2 - t)).sample(TIMES)
    assert_array_equal(block, [[1], [2]])
    assert "'p' raised ZeroDivisionError at t = 2" in str(error)
    assert isinstance(error.__cause__, ZeroDivisionError)


def test_an_interrupt_keeps_what_came_before():
    def signal(t):
        if t == 1:
            raise KeyboardInterrupt
        return 5.0

    block, error = feed((), signal).sample(TIMES)
    assert block.tolist() == [[5]]
    assert isinstance(error, KeyboardInterrupt)


@pytest.mark.parametrize(
    ("shape", "table", "count", "message"),
    [
        ((), Table([1, 2], [0, 1]), 2, "'p': The time 2 is outside"),
        ((), Table([1, 2], [5, 6]), 0, "'p': The time 0 is outside"),
        ((3,), Table(np.ones((4, 2)), range(4)), 0, r"\(3,\), got shape \(2,\) .* columns are"),
        ((2, 3), Table(np.ones((9, 2)), range(9), offsets=range(3)), 0, "horizon is the first"),
    ],
)
def test_a_table_that_does_not_fit_is_found_before_the_run(shape, table, count, message):
    source = feed(shape, table)
    with pytest.raises(SignalError, match=message) as raised:
        source.check_range(TIMES)
    block, error = source.sample(TIMES)
    assert block.shape == (count, source.field.size)
    assert str(error) == str(raised.value)


def test_the_first_value_is_the_earliest_that_can_be_sampled():
    window = Table(pd.DataFrame({"a": [None, 1, 2, 3]}), missing="hold", offsets=[-1, 0])
    assert_array_equal(feed((2,), window).first_value(), np.array([1.0, 2.0]), strict=True)
    assert feed((), np.sin).first_value() is None


def test_a_subclass_of_table_is_called():
    class Doubled(Table):
        def __call__(self, t):
            return 2 * super().__call__(t)

    block, _ = feed((), Doubled(range(4), range(4))).sample(TIMES)
    assert block.ravel().tolist() == [0, 2, 4, 6]
