"""What a file's tags stand for: a class of the package, or a plain value that JSON lacks."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


@dataclass(frozen=True)
class Part:
    """A tag's fields, and how they become an object and back.

    Attributes:
        writes: the class that is saved under the tag; None if the tag is only read.
        required: the names of the fields that every file has.
        later: the fields that earlier files lack, with the values that they then take.
        decode: builds today's object from the fields, if they are not the keywords of its class.
        encode: gives those of an object's fields that are not its attributes of the same names.
    """

    writes: type | None
    required: str = ""
    later: Mapping[str, object] = field(default_factory=dict)
    decode: Callable[..., object] | None = None
    encode: Callable[..., Mapping[str, object]] | None = None

    @property
    def fields(self) -> list[str]:
        return [*self.required.split(), *self.later]

    def values(self, thing: object) -> dict[str, object]:
        own = {} if self.encode is None else self.encode(thing)
        return {name: own[name] if name in own else getattr(thing, name) for name in self.fields}

    def build(self, values: Mapping[str, object]) -> object:
        """The object; a `KeyError` if a field is missing, whatever default its class may have."""
        values, make = {**self.later, **values}, self.decode or self.writes
        assert make is not None
        return make(**{name: values[name] for name in self.fields})


class Plain(NamedTuple):
    """A type, the simpler values that make up one of its instances, and the way back."""

    type: type
    split: Callable[..., tuple[object, ...]]
    join: Callable[..., object]


def _split_moment(moment: dt.datetime) -> tuple[str, str | None]:
    return moment.isoformat(), getattr(moment.tzinfo, "key", getattr(moment.tzinfo, "zone", None))


def _datetime(text: str, zone: str | None) -> dt.datetime:
    moment = dt.datetime.fromisoformat(text)
    return moment if zone is None else moment.astimezone(ZoneInfo(zone))


def _timestamp(text: str, zone: str | None, unit: str) -> pd.Timestamp:
    moment = pd.Timestamp(text).as_unit(unit)
    return moment if zone is None else moment.tz_convert(ZoneInfo(zone))


def _generator(state: dict[str, object]) -> np.random.Generator:
    bits = getattr(np.random, _BIT_GENERATORS[_BIT_GENERATORS.index(state["bit_generator"])])()
    bits.state = state
    return np.random.Generator(bits)


PLAIN = {
    "float": Plain(float, lambda x: (repr(x),), float),
    "complex": Plain(complex, lambda z: (z.real, z.imag), complex),
    "list": Plain(list, tuple, lambda *items: list(items)),
    "dict": Plain(dict, lambda d: tuple(d.items()), lambda *items: dict(items)),
    "frozenset": Plain(frozenset, tuple, lambda *items: frozenset(items)),
    "bytes": Plain(bytes, lambda b: (b.hex(),), bytes.fromhex),
    "decimal": Plain(Decimal, lambda x: (str(x),), Decimal),
    "fraction": Plain(Fraction, Fraction.as_integer_ratio, lambda a, b: Fraction(a, b)),
    "uuid": Plain(UUID, lambda u: (u.hex,), UUID),
    "date": Plain(dt.date, lambda d: (d.isoformat(),), dt.date.fromisoformat),
    "time": Plain(dt.time, lambda t: (t.isoformat(),), dt.time.fromisoformat),
    "datetime": Plain(dt.datetime, _split_moment, _datetime),
    "timedelta": Plain(dt.timedelta, lambda t: (t.days, t.seconds, t.microseconds), dt.timedelta),
    "numpy.str": Plain(np.str_, lambda s: (str(s),), np.str_),
    "numpy.datetime": Plain(np.datetime64, lambda t: (str(t),), np.datetime64),
    "numpy.timedelta": Plain(
        np.timedelta64,
        lambda t: (int(t.astype(np.int64)), np.datetime_data(t.dtype)),
        np.timedelta64,
    ),
    "numpy.generator": Plain(np.random.Generator, lambda g: (g.bit_generator.state,), _generator),
    "pandas.timestamp": Plain(pd.Timestamp, lambda t: (*_split_moment(t), t.unit), _timestamp),
    "pandas.timedelta": Plain(pd.Timedelta, lambda t: (t.to_timedelta64(),), pd.Timedelta),
    "pandas.interval": Plain(pd.Interval, lambda i: (i.left, i.right, i.closed), pd.Interval),
    "pandas.period": Plain(
        pd.Period,
        lambda p: (p.ordinal, p.freqstr),
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
}
