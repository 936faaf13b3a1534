"""The result of analysing a table, which may have a histogram in each of its columns."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from labctl.results import Notice, Result, Table, plain


class Curve(Result):
    def weight(self) -> float:
        """Of a table's curves, the heaviest is the main one."""
        return 0.0


@dataclass(frozen=True, eq=False)
class CurveAnalysis(Result):
    """What `analyse` gives: a result for each column of counts, by its heading."""

    columns: dict[str, Curve]
    table_warnings: tuple[Notice, ...] = ()
    figure: Path | None = None
    by_column: bool = True
    read_as: str = ""
    """What the file was taken to hold."""

    @property
    def main_column(self) -> str:
        """The heading of the column with most counts."""
        return max(self.columns, key=lambda name: self.columns[name].weight())

    @property
    def main(self) -> Curve:
        return self.columns[self.main_column]

    @property
    def warnings(self) -> tuple[Notice, ...]:  # type: ignore[override]
        return self.table_warnings + tuple(
            Notice(notice.code, self._named(name, notice.message))
            for name, curve in self.columns.items()
            for notice in curve.warnings
        )

    def to_json(self) -> dict[str, Any]:
        document = self.main.to_json() | {"figure": self.figure, "warnings": self.warnings}
        if self.read_as:
            document["read_as"] = self.read_as
        if self.by_column:
            each = [{"column": name} | curve.to_json() for name, curve in self.columns.items()]
            document |= {"column": self.main_column, "columns": each}
        return dict(plain(document))

    def tables(self) -> list[Table]:
        tables = [
            replace(table, title=self._named(name, table.title))
            for name, curve in self.columns.items()
            for table in curve.tables()
        ]
        if self.read_as:
            note = f"{tables[-1].note} Read as {self.read_as}."
            tables[-1] = replace(tables[-1], note=note.strip())
        return tables

    def _named(self, column: str, text: str) -> str:
        return f"{column}: {text}" if len(self.columns) > 1 else text
