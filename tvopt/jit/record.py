"""Named numbers that kernels and Python both read and write."""

import inspect
from typing import Any, ClassVar

import numpy as np


class Record:
    """A subclass lists its fields as annotations: `float`, `int` or `bool`. All start at zero.

    A kernel takes it by reference, under the annotation of the subclass.

    Attributes:
        array: Its memory, with one word for each field.
    """

    dtype: ClassVar[np.dtype[Any]]

    def __init_subclass__(cls) -> None:
        fields = inspect.get_annotations(cls)
        layout = {"names": list(fields), "formats": list(fields.values())}
        words = {"offsets": list(range(0, 8 * len(fields), 8)), "itemsize": 8 * len(fields)}
        cls.dtype = np.dtype(layout | words)  # type: ignore[call-overload]
        for name in fields:
            setattr(cls, name, _field(name))

    def __init__(self, **values: float) -> None:
        self.array = np.zeros(self.dtype.itemsize // 8)
        self._fields = self.array.view(self.dtype)[0]
        for name, value in values.items():
            self._fields[name] = value

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (), self.array.tobytes()

    def __setstate__(self, state: bytes) -> None:
        self.array[:] = np.frombuffer(state)

    def __repr__(self) -> str:
        fields = (f"{name}={getattr(self, name)!r}" for name in self.dtype.names or ())
        return f"{type(self).__name__}({', '.join(fields)})"

    @classmethod
    def position(cls, name: str) -> int:
        """Of a field in `array`."""
        return (cls.dtype.names or ()).index(name)


def _field(name: str) -> property:
    def write(record: Record, value: float) -> None:
        record._fields[name] = value

    return property(lambda record: record._fields[name].item(), write)
