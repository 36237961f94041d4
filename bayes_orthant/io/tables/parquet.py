"""A Parquet file as a frame."""

import io

import pandas as pd

from bayes_orthant.errors import BayesOrthantError, FileError
from bayes_orthant.io.tables.sources import check_size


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
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        about = file.metadata
        groups = (about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        check_size(max(sum(groups), 8 * about.num_rows * about.num_columns))
        table = file.read()
        for j, field in enumerate(table.schema):
            if pyarrow.types.is_decimal(field.type):
                # By way of its digits, which gives the float that they would be read as.
                table = table.set_column(j, field.name, table[j].cast("string").cast("float64"))
        frame = table.to_pandas()
        named = [name for name in frame.index.names if name is not None and name not in frame]
        frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    except BayesOrthantError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in its metadata or pages.
        raise FileError("it is a damaged Parquet file. Write it again, or as CSV.") from error
    if frame.empty:
        raise FileError("it is empty. Give a file with one row for each observation.")
    return frame
