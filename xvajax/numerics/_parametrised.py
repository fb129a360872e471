"""A user's record as a pytree, so that its methods can run, and be differentiated, inside compiled code."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from xvajax._errors import InputError
from xvajax._records import Record, numbers_of
from xvajax.numerics._arrays import Array, pytree, static


@pytree
class Parametrised:
    """A record whose decimals are arrays. Its class and its other fields are part of the compiled program."""

    numbers: dict[str, Array]
    kind: type[Record] = static()
    settings: tuple[tuple[str, Any], ...] = static()

    @classmethod
    def of(cls, record: Record) -> Self:
        """Wrap a record, whose decimals may already have been replaced by traced arrays."""
        fields = {name: getattr(record, name) for name in record.field_names()}
        numbers: dict[str, Array] = {name: np.array(number) for name, number in numbers_of(record).items()}
        numbers |= {name: value for name, value in fields.items() if isinstance(value, np.ndarray | jax.Array)}
        settings = tuple((name, value) for name, value in fields.items() if name not in numbers)
        for name, value in settings:
            try:
                hash(value)
            except TypeError:
                raise InputError("can change in place; make the field a tuple, a number or text", key=name) from None
        return cls(numbers, type(record), settings)

    def with_numbers(self, numbers: Mapping[str, Array]) -> Self:
        """Return a copy with other values for some fields."""
        return replace(self, numbers=self.numbers | dict(numbers))

    @property
    def record(self) -> Any:
        """The record, with arrays in place of its decimals."""
        return self.kind.model_construct(**dict(self.settings, **self.numbers))
