"""Writing a file so that a failure leaves the former one whole."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete.

    As with `open`, a link is followed, and the former file's permissions hold and are kept.
    """
    if path.exists() and not path.is_file():  # such as a pipe, which must stay one
        with open(path, "wb") as file:
            yield file
        return
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the file is read-only.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            if target.exists():
                _copy_permissions(target.stat(), draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(former: os.stat_result, draft: Path) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):  # members may set the group, and only root the owner
            os.chown(draft, -1, former.st_gid)
            os.chown(draft, former.st_uid, -1)
    draft.chmod(stat.S_IMODE(former.st_mode))
