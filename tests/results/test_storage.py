import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal, assert_equal

from tvopt.compiler.keys import key_of
from tvopt.errors import Error, ModelError
from tvopt.packing import Field, Packing
from tvopt.results.run import load

# Written once from `make_run(PARIS)`. It stands for users' files, so it is never regenerated.
VERSION_1 = Path(__file__).parent / "data" / "version-1.npz"
PARIS = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Paris", unit="us")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def assert_same(loaded, run):
    for one, other in ((loaded, run), (loaded.reference, run.reference)):
        pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), check_freq=False)
        assert_equal([one.value("x"), one.value("z")], [other.value("x"), other.value("z")])
        assert_equal([one.dual(0), one.dual(1)], [other.dual(0), other.dual(1)])
        assert one.settings == other.settings
        assert one._repr_html_() == other._repr_html_()


def rewrite(path, header=(), **changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    text = json.dumps(json.loads(arrays["header"].tobytes()) | dict(header))
    np.savez(path, **arrays | {"header": np.frombuffer(text.encode(), np.uint8)} | changes)


@pytest.mark.parametrize(
    "times",
    [
        [0.0, 0.1, 0.1, -3],
        range(4),
        PARIS,
        PARIS.tz_localize(None).as_unit("s"),
        PARIS.tz_convert("UTC"),
        PARIS.tz_convert("-03:30"),
    ],
)
def test_a_run_comes_back_as_it_was(make_run, path, times):
    make_run(times).save(path)
    assert_same(load(path), make_run(times))


def test_the_first_format_is_still_read(make_run):
    assert_same(load(VERSION_1), make_run(PARIS))


def test_the_saving_process_keeps_its_objects(make_run, model, path):
    make_run().save(path)
    assert_array_equal(load(path).dual(model.limit)[1], [5, 6])
    with pytest.raises(ModelError, match="keep="):
        load(path).value(model.unkept)


def test_another_process_goes_by_names_and_positions(make_run, model, path):
    unnamed = cp.Variable(2)
    fields = [Field(key_of(v), v.name(), 0, (Packing.plain((2,)),)) for v in (model.x, unnamed)]
    make_run(variables=fields).save(path)
    rewrite(path, {"process": "another"})
    run = load(path)
    assert run.value(cp.Variable(2, name="x"))[1].tolist() == [4, 5]
    for stranger in (cp.Variable(3, name="x"), unnamed):
        with pytest.raises(ModelError, match="pass the name"):
            run.value(stranger)
    with pytest.raises(ModelError, match=r"another process.* position"):
        run.dual(model.limit)


def test_the_header_has_the_settings_and_package_versions(make_run, tmp_path):
    make_run(settings={"iterations": np.int64(3)}).save(tmp_path / "no suffix")
    with np.load(tmp_path / "no suffix", allow_pickle=False) as archive:
        header = json.loads(dict(archive)["header"].tobytes())
    assert header["run"]["settings"] == {"iterations": 3}
    assert header["packages"]["cvxpy"] == cp.__version__


def test_a_failed_save_leaves_the_old_file_and_nothing_else(make_run, path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left")

    path.write_text("old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        make_run().save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def alter_a_number(path):
    path.write_bytes(path.read_bytes().replace(np.float64(13).tobytes(), bytes(8), 1))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "is damaged"),
        (alter_a_number, "is damaged"),
        (lambda path: rewrite(path, times=np.arange(3)), "is damaged .* 4 rows for 3 times"),
        (lambda path: rewrite(path, **{"run/primal": np.ones((4, 3))}), "too few columns"),
        (lambda path: rewrite(path, times=np.array([None] * 4)), "is damaged"),
        (lambda path: path.write_text("t,x\n0,1\n"), "not a saved tvopt run"),
        (lambda path: np.savez(path, header=np.ones(3)), "not a saved tvopt run"),
        (lambda path: rewrite(path, {"version": 2}), "version 2.* Upgrade tvopt-cvxpy"),
    ],
)
def test_unusable_files_are_refused(make_run, path, spoil, message):
    make_run().save(path)
    spoil(path)
    with pytest.raises(Error, match=message):
        load(path)


def test_additions_to_the_format_are_passed_over(make_run, path):
    make_run().save(path)
    rewrite(path, {"addition": {"rate": 0.5}}, **{"addition/bound": np.ones(4)})
    assert_same(load(path), make_run())


def test_saving_over_a_file_keeps_its_permissions_and_its_links(make_run, path):
    path.write_bytes(b"former")
    path.chmod(0o640)
    link = path.with_name("link.npz")
    link.symlink_to(path.name)
    make_run(PARIS).save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640
    assert len(load(path)) == len(PARIS)


def test_a_read_only_file_is_not_replaced(make_run, path, monkeypatch):
    path.write_bytes(b"former")
    monkeypatch.setattr("os.access", lambda *_: False)  # root may write to any file
    with pytest.raises(PermissionError, match="read-only"):
        make_run(PARIS).save(path)
    assert path.read_bytes() == b"former"
