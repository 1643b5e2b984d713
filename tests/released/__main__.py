"""Checks that programs and files of the first release still work: `make test-released`.

The release is taken from git, so this needs a full clone. Warnings are shown and fail nothing.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "83fc160"
ROOT = Path(__file__).resolve().parents[2]
FILES = Path(__file__).resolve().with_name("files.py")
CHECKOUT = ROOT / "build" / "released"  # kept, so that its kernels are compiled once


def check_out():
    CHECKOUT.mkdir(parents=True, exist_ok=True)
    command = ["git", "archive", RELEASE, "README.md", "docs", "examples", "tvopt"]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x"], cwd=CHECKOUT, check=True, input=archive)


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


def programs():
    """The Python blocks of each page, joined, and each example."""
    for page in [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]:
        text = page.read_text("utf-8")
        if blocks := re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            yield page.name, ["-c", "\n".join(blocks)]
    for example in sorted(CHECKOUT.glob("examples/*.py")):
        yield example.name, [example]


def main():
    check_out()
    results = []
    with tempfile.TemporaryDirectory() as folder:
        results.append(passes("The release writes files", [FILES, "write"], folder, CHECKOUT))
        results.append(passes("Today's code opens them", [FILES, "check"], folder))
    for name, arguments in programs():
        with tempfile.TemporaryDirectory() as folder:
            results.append(passes(name, arguments, folder))
    print(f"{sum(results)} of {len(results)} checks passed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
