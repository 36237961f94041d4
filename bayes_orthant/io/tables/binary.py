"""The binary formats: a sheet of an xlsx workbook as rows of text, and Parquet as a frame."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import TYPE_CHECKING

import pandas as pd

from bayes_orthant.data.options import listing
from bayes_orthant.errors import BayesOrthantError, FileError, OptionError
from bayes_orthant.io.tables.records import Records, gather
from bayes_orthant.io.tables.sources import check_size

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


def read_sheet(content: bytes, sheet: str | int | None, notes: list[str]) -> Records:
    """The sheet with this name or position; by default the first that has a table."""
    import openpyxl

    with _if_damaged("it is damaged, or not an xlsx workbook. Save it as CSV or xlsx."):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips; only values matter here.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            if sheet is None:
                return _first_table(book.worksheets, notes)
            return gather(_rows(_named(book.worksheets, sheet)), "")


def _named(sheets: "list[Worksheet]", sheet: str | int) -> "Worksheet":
    choices = {str(j): each for j, each in enumerate(sheets)} | {s.title: s for s in sheets}
    if str(sheet) not in choices:
        raise OptionError(
            f"--sheet (sheet=): there is no sheet {sheet!r}. Use a name "
            f"({listing(each.title for each in sheets)}) or a position from 0."
        )
    return choices[str(sheet)]


def _first_table(sheets: "list[Worksheet]", notes: list[str]) -> Records:
    filled = [
        sheet
        for sheet in sheets
        if sheet.sheet_state == "visible" and any(row for _, row in _rows(sheet))
    ]
    # A sheet without a stored number is likely a cover page.
    numeric = (
        sheet
        for sheet in filled
        if any(type(cell) in (int, float) for row in sheet.values for cell in row)
    )
    chosen = next(numeric, (filled or sheets)[0])
    if len(filled) > 1:
        others = listing(sheet.title for sheet in filled if sheet is not chosen)
        notes.append(
            f"Sheet {chosen.title!r} was read, and not {others}. Choose with --sheet (sheet=)."
        )
    return gather(_rows(chosen), "")


def _rows(sheet: "Worksheet") -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some programs store a wrong size, which would cut the table.
    for line, values in enumerate(sheet.values, start=1):
        row = [_text(value) for value in values]
        while row and not row[-1].strip():
            row.pop()
        yield line, row


def _text(value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if value.is_integer():
        return str(int(value))
    # Spelt without a decimal mark, a stored number reads the same under every convention.
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def read_parquet(content: bytes) -> pd.DataFrame:
    """The columns in their stored types, decimals as floats. A named pandas index is one too."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise FileError(
            "it is a Parquet file, which needs the extra 'parquet'. Install it with "
            "pip install 'bayes-orthant[parquet]', or save the table as CSV."
        ) from None
    with _if_damaged("it is a damaged Parquet file. Write it again, or as CSV."):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        about = file.metadata
        groups = (about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        check_size(max(sum(groups), 8 * about.num_rows * about.num_columns))
        table = file.read()
        for j, field in enumerate(table.schema):
            if pyarrow.types.is_decimal(field.type):
                # By way of its digits, which gives the float that they would be read as.
                table = table.set_column(j, field.name, table[j].cast("string").cast("float64"))
            elif pyarrow.types.is_float16(field.type):
                digits = table[j].to_numpy().astype(str)
                table = table.set_column(j, field.name, pyarrow.array(digits.astype(float)))
        # pandas cannot rebuild all of the Arrow types that it writes, and plain ones serve as well.
        written = (table.schema.pandas_metadata or {}).get("columns", [])
        is_arrow = any("[pyarrow]" in str(column["numpy_type"]) for column in written)
        frame = table.to_pandas(ignore_metadata=is_arrow)
        frame = frame.drop(columns=[c for c in frame if str(c).startswith("__index_level_")])
        named = [name for name in frame.index.names if name is not None and name not in frame]
        frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    if frame.empty:
        raise FileError("it is empty. Give a file with one row for each observation.")
    return frame


@contextmanager
def _if_damaged(message: str) -> Iterator[None]:
    """A damaged file can fail anywhere in another library's parsing, and in any way."""
    try:
        yield
    except BayesOrthantError:
        raise
    except Exception as error:
        raise FileError(message) from error
