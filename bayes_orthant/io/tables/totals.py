"""A first or last row that is the total of the others, and no observation."""

import math
import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayes_orthant.io.tables.layout import Grid
from bayes_orthant.io.tables.records import HEAD, Texts
from bayes_orthant.io.tables.spelling import is_word, to_number

_NAMED = re.compile(r"(grand )?(totals?|summe|gesamt|insgesamt):?", re.I)
# A row is left out if an observation would equal the others' sum less than once in so many tables.
_ODDS = 300


def without_totals(grid: Grid, decimal: str | None, notes: list[str]) -> Grid:
    """The grid without an end row that is called a total, or that adds up like one."""
    for end, others in ((0, slice(1, None)), (-1, slice(None, -1))):
        if len(grid.cells) < 3:
            break
        row, rest = [cell.strip() for cell in grid.cells[end]], grid.cells[others]
        label = next(filter(is_word, row), "")
        named = _NAMED.fullmatch(label) and len(row) > 1 and not (rest == label).any()
        if named or any(_odds(row, rest.T, mark) >= _ODDS for mark in decimal or ".,"):
            called = f" ({label[:40]!r})" if label else ""
            notes.append(f"Line {grid.lines[end]}{called} was left out: it is the others' total.")
            grid = Grid(grid.names, rest, grid.lines[others])
    return grid


def _odds(row: list[str], columns: Texts, decimal: str) -> float:
    """Roughly the odds against the row's sums being chance. A column of rates lowers them."""
    odds, terms = 1.0, 0
    for cell, cells in zip(row, columns, strict=True):
        if not (number := to_number(cell, decimal)) or not 0 < number.value < np.inf:
            continue
        # The first cells are enough to clear most columns.
        values = _numbers(cells[:HEAD], decimal)
        if len(cells) > HEAD and values.sum() <= 1.01 * number.value:
            values = _numbers(cells, decimal)
        count, gap = int(np.count_nonzero(values)), abs(values.sum() - number.value)
        step = next((s for s in 0.1 ** np.arange(9) if _are_whole(values / s)), 1e-9 * number.value)
        if count > 1 and gap <= min(step * np.sqrt(count) / 2, number.value / 100):
            rarity = min(math.factorial(min(count, 9)), 10 * count)  # Of a value this large.
            odds *= float(rarity * number.value / (step + 2 * gap))
            terms += count
        else:
            odds /= 10
    return odds if terms > 2 else 0.0


def _numbers(cells: Texts, decimal: str) -> Float[np.ndarray, " n"]:
    """The cells' values, with 0 for whatever is no finite number."""
    codes, levels = pd.factorize(cells)
    parsed = [to_number(level.strip(), decimal) for level in levels]
    return np.array([x.value if x and abs(x.value) < 1e200 else 0.0 for x in parsed])[codes]


def _are_whole(values: Float[np.ndarray, " n"]) -> bool:
    return bool((abs(values - np.rint(values)) < 1e-4).all() and np.rint(values).any())
