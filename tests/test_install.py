import os
import subprocess
import sys
import zipfile

from tests.test_docs import ROOT, python_blocks


def test_the_readme_runs_from_a_wheel_with_no_extras_and_no_place_for_a_cache(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    [wheel], site = tmp_path.glob("tvopt_cvxpy-*.whl"), tmp_path / "site"
    zipfile.ZipFile(wheel).extractall(site)
    assert (site / "tvopt/py.typed").exists()

    # A file in a folder's place stops even root from writing there.
    for folder in [each.parent for each in site.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(wheel), "HOME": str(wheel)}
    script = [
        "import sys; sys.modules.update(matplotlib=None, dask=None, distributed=None)",
        python_blocks(ROOT / "README.md")[0],
        "print(tvopt.__file__)",
    ]
    command = [sys.executable, "-c", "\n".join(script)]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "steady_error" in done.stdout
    assert str(site) in done.stdout
    assert done.stderr.count("compiling kernels") == 1
