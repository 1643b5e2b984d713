"""Checks that programs and files of every release still work: `make test-released`.

The releases are taken from git, so this needs a full clone. Warnings are shown and fail nothing.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASES = "83fc160", "96dc9b5"
ROOT = Path(__file__).resolve().parents[2]
FILES = Path(__file__).resolve().with_name("files.py")
CHECKOUTS = ROOT / "build" / "released"  # kept, so that their kernels are compiled once
# Only what `tvopt` and `tvopt.theory` export is promised to last.
PRIVATE_IMPORT = re.compile(r"^\s*(from|import) tvopt\.(?!theory\b)", re.MULTILINE)


def check_out(release):
    checkout = CHECKOUTS / release
    checkout.mkdir(parents=True, exist_ok=True)
    command = ["git", "archive", release, "README.md", "docs", "examples", "tvopt"]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x"], cwd=checkout, check=True, input=archive)
    return checkout


def passes(title, arguments, folder, package=ROOT):
    """Runs Python in `folder`, on the tvopt that lies in `package`."""
    print(title, flush=True)
    environment = os.environ | {"PYTHONPATH": str(package), "MPLBACKEND": "Agg"}
    process = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, stdout=subprocess.DEVNULL
    )
    if process.returncode:
        print(f"FAILED: {title}", flush=True)
    return process.returncode == 0


def programs(checkout):
    """The public Python blocks of each page, joined, and each example."""
    for page in [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]:
        text = page.read_text("utf-8")
        blocks = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
        if public := [block for block in blocks if not PRIVATE_IMPORT.search(block)]:
            yield page.name, ["-c", "\n".join(public)]
    for example in sorted(checkout.glob("examples/*.py")):
        yield example.name, [example]


def checks(release):
    checkout = check_out(release)
    with tempfile.TemporaryDirectory() as folder:
        yield passes(f"{release} writes files", [FILES, "write"], folder, checkout)
        yield passes("Today's code opens them", [FILES, "check"], folder)
    for name, arguments in programs(checkout):
        with tempfile.TemporaryDirectory() as folder:
            yield passes(f"{release}: {name}", arguments, folder)


def main():
    results = [result for release in RELEASES for result in checks(release)]
    print(f"{sum(results)} of {len(results)} checks passed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
