"""Telling runs from tables."""

from labctl.disk import StrPath
from labctl.files.formats import is_run as is_run
from labctl.files.tables.counts_table import read_counts
from labctl.files.tables.table_options import TableOptions
from labctl.inference.counts import Counts
from labctl.measurements.sweep.analysis import counts_of
from labctl.runs.run import Run, load_run


def load_counts(
    source: StrPath | Run | Counts, table: TableOptions | None = None, *, need_mu: bool = True
) -> Counts:
    if isinstance(source, Counts):
        return source
    if isinstance(source, Run):
        return counts_of(source)
    return (
        counts_of(load_run(source))
        if is_run(source)
        else read_counts(source, table, need_mu=need_mu)
    )
