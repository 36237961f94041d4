"""The kind of a column, and the rule that infers it."""

from typing import Literal

Kind = Literal["continuous", "count", "categorical"]
