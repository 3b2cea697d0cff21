"""Records as CSV files."""

import csv
import io
import os

import numpy as np

from .._files import atomic_write
from .record import Record


def write_csv(record: Record, path: str | os.PathLike[str]) -> None:
    """Write time, inputs and sensors, with empty cells for missing values."""
    with atomic_write(path) as stream:
        wrapper = io.TextIOWrapper(stream, encoding="utf-8", newline="")
        writer = csv.writer(wrapper)
        writer.writerow(map(_inert, ("time", *record.inputs, *record.sensors)))
        for sample in range(len(record.t)):
            time = record.when(sample) if record.logged is None else record.logged[sample]
            if time is None:
                continue  # A lost row, whose date cannot be spelled as the log would have.
            values = np.append(record.u[sample], record.y[sample]).tolist()
            stamp = time if record.stamps is None else _inert(str(time))
            writer.writerow([stamp, *("" if value != value else value for value in values)])
        wrapper.detach()


def _inert(cell: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
