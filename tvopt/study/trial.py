"""The options that all runs of a study share. Saved digests hold this module's name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tvopt.errors import MethodError
from tvopt.tracking.run_loop import check_reference


@dataclass(frozen=True, kw_only=True)
class Options:
    """What all runs of a study have in common."""

    start: Any
    reference: bool | int
    reference_options: Mapping[str, Any] | None
    keep: Any
    certify: bool | None

    def __post_init__(self) -> None:
        check_reference(self.reference)
        if self.certify and not self.reference:
            raise MethodError("A certificate needs a reference: drop `certify` or `reference`.")
