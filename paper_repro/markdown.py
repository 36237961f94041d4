"""Tables that read well in a terminal and on a page."""

import pandas as pd


def markdown(table: pd.DataFrame) -> str:
    """A frame of text as an aligned Markdown table, without its index."""
    rows = [list(map(str, row)) for row in [table.columns, *table.to_numpy()]]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
