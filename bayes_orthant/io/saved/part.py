"""How one tag of a file and one class of the package stand for each other."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Part:
    """A tag's decoder, and the way back.

    Attributes:
        writes: the class that is saved under the tag; None if the tag is only read.
        decode: builds today's object. Its parameters are the file's fields, and a field that
            earlier files lack has a default.
        encode: gives an object's fields, if they are not simply its attributes of those names.
    """

    writes: type | None
    decode: Callable[..., object]
    encode: Callable[..., Mapping[str, object]] | None = None

    @cached_property
    def fields(self) -> list[str]:
        return list(inspect.signature(self.decode).parameters)

    def values(self, thing: object) -> Mapping[str, object]:
        if self.encode is not None:
            return self.encode(thing)
        return {name: getattr(thing, name) for name in self.fields}
