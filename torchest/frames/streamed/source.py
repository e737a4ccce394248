"""Parquet files, or a data frame, as data frames of bounded length."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchest.engine.ranks import Ranks
from torchest.errors import InputError
from torchest.frames.formula import Ids
from torchest.frames.table import Table

#: A column of every frame: the row's position among this rank's rows.
ROW = "(row)"


class FrameRows:
    """A data frame's rows, which can be read in any order."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._table = Table(frame)
        self.names = [*frame.columns, *filter(None, frame.index.names)]
        self.length = len(frame)

    def pieces(self, names: Sequence[str], size: int, key: Ids | None) -> Iterator[pd.DataFrame]:
        table, order = self._table, np.arange(self.length)
        if key is not None:
            order = np.argsort(table.keys(key).values, kind="stable")
        for start in range(0, self.length, size):
            rows = order[start : start + size]
            columns = {name: table.column(name).iloc[rows].reset_index(drop=True) for name in names}
            yield pd.DataFrame(columns | {ROW: rows}).set_axis(table.index[rows].to_flat_index())


class ParquetRows:
    """The rows of several files, in order. They are labelled by position."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._stamps = {path: _stamp(path) for path in paths}
        self.length = 0
        self.names: list[str] = []
        for path in paths:
            with self._open(path) as file:
                self.length += file.metadata.num_rows
                self.names += [name for name in file.schema_arrow.names if name not in self.names]

    def pieces(self, names: Sequence[str], size: int, key: Ids | None) -> Iterator[pd.DataFrame]:
        start = 0
        for path in self._stamps:
            with self._open(path) as file:
                if lacking := [name for name in names if name not in file.schema_arrow.names]:
                    raise InputError(f"Column {lacking[0]!r} is not in {str(path)!r}.")
                for batch in _batches(file, names, size):
                    rows = pd.RangeIndex(start, start := start + batch.num_rows)
                    columns = {name: _to_pandas(batch[name], rows) for name in names}
                    yield pd.DataFrame(columns | {ROW: np.asarray(rows)}, rows, copy=False)

    def _open(self, path: Path) -> Any:
        try:
            from pyarrow import ArrowException, parquet  # type: ignore[import-untyped, unused-ignore]
        except ImportError as error:
            raise InputError("Reading Parquet needs pyarrow. Install torchest[parquet].") from error
        if _stamp(path) != self._stamps[path]:
            raise InputError(f"{str(path)!r} has changed since it was first read. Fit again.")
        try:
            return parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20)
        except (ArrowException, OSError) as error:
            raise InputError(f"Cannot read {str(path)!r} as Parquet: {error}") from error


@dataclass(frozen=True, eq=False)
class DataStream:
    """What `torchest.stream` returns. Files are not opened until the first fit."""

    data: pd.DataFrame | Sequence[str | os.PathLike[str]]
    block_rows: int
    cache: bool | None
    ranks: Ranks

    def __repr__(self) -> str:
        what = "a data frame" if isinstance(self.data, pd.DataFrame) else repr(self.data)
        return f"<Stream of {what}, in blocks of {self.block_rows:,} rows>"

    @cached_property
    def rows(self) -> FrameRows | ParquetRows:
        if isinstance(self.data, pd.DataFrame):
            return FrameRows(self.data)
        paths = [path for entry in self.data for path in _expand(entry)]
        if len({path.resolve() for path in paths}) < len(paths):
            twice = next(p for p in paths if sum(p.samefile(other) for other in paths) > 1)
            raise InputError(f"{str(twice)!r} is named twice, so its rows would count twice.")
        return ParquetRows(paths)

    def mentioned_in(self, texts: Sequence[str]) -> list[str]:
        """The columns whose names occur in `texts`."""
        text, names = "\n".join(texts), dict.fromkeys(self.rows.names)
        words = (name for name in names if isinstance(name, str))
        return [name for name in words if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]

    def frames(self, names: Sequence[str], key: Ids | None) -> Iterator[pd.DataFrame]:
        """Blocks of at most twice `block_rows`, cut at the same rows on every pass.

        The rows that share a block's last `key` wait for the next block, where more may follow.
        """
        waiting: list[pd.DataFrame] = []
        length = 0
        for piece in self.rows.pieces(names, self.block_rows, key):
            if length and length + len(piece) > self.block_rows:
                frame = _joined(waiting)
                stays = _has_last_key(frame, key)
                waiting, length = [frame[stays]] if stays.any() else [], 0
                if not stays.all():
                    yield frame[~stays] if waiting else frame
            if len(piece):
                waiting.append(piece)
                length += len(piece)
            if sum(map(len, waiting)) > 2 * self.block_rows:
                yield waiting.pop(0)
        if waiting:
            yield _joined(waiting)


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return frames[0] if len(frames) == 1 else pd.concat(frames)


def _has_last_key(frame: pd.DataFrame, key: Ids | None) -> np.ndarray:
    if key is None:
        return np.zeros(len(frame), dtype=bool)
    keys = Table(frame).keys(key)
    present = keys.values if keys.missing is None else keys.values[~keys.missing]
    return keys.values == present[-1] if len(present) else np.zeros(len(frame), dtype=bool)


def _batches(file: Any, names: Sequence[str], size: int) -> Iterator[Any]:
    """Of exactly `size` rows but for the last, whichever columns are read."""
    from pyarrow import Table, concat_tables

    rest = None
    for batch in file.iter_batches(size, columns=names):
        table = Table.from_batches([batch])
        rest = table if rest is None else concat_tables([rest, table])
        if len(rest) >= size:
            yield rest[:size]
            rest = rest[size:] if len(rest) > size else None
    if rest is not None:
        yield rest


def _to_pandas(column: Any, index: pd.Index) -> pd.Series:
    """Integers stay integers beside nulls: as floats, long ids would run together."""
    from pyarrow import types

    is_nullable = column.null_count and types.is_integer(column.type)
    dtype = pd.UInt64Dtype() if types.is_uint64(column.type) else pd.Int64Dtype()
    values = column.to_pandas(types_mapper=(lambda _: dtype) if is_nullable else None)
    values.index = index
    return values


def _expand(entry: str | os.PathLike[str]) -> list[Path]:
    path = Path(entry)
    if path.is_file():
        return [path]
    matches = path.rglob("*.parquet") if path.is_dir() else map(Path, glob.glob(str(path)))  # noqa: PTH207
    if not (found := sorted(match for match in matches if match.is_file())):
        raise InputError(f"{str(path)!r} is no file, folder of .parquet files or matching pattern.")
    return found


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None
