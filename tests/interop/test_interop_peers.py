"""Sketches in both directions with a live Redis, DataSketches and ZetaSketch."""

import os
import random
import re
import shutil
import subprocess
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import psycopg
import pytest
from datasketches import hll_sketch, hll_union, tgt_hll_type
from zetasketch_py import HyperLogLogPlusPlus

from runner import ROOT, Connection, Database, redis_server, scratch_directory
from runner.process import run

Value = int | str | bytes
SIZES = [0, 1, 7, 100, 1000, 30_000]
KINDS = [int, str]


def sample(kind: type, start: int, stop: int) -> list[Value]:
    """Integers of both signs, or text of every length that a hash treats differently."""
    numbers = range(start, stop)
    return [
        (-3) ** (n % 20) * 100_003 + n if kind is int else f"é{n}" + "x" * (n % 200)
        for n in numbers
    ]


def build(db: Connection, values: Sequence[Value], family: str, log2m: int) -> str:
    """Our sketch of the values, as text. The NULL makes it EMPTY where there are none."""
    kind = "bigint" if values and isinstance(values[0], int) else "text"
    query = f"SELECT hll_add_agg(v, %s, %s::text)::text FROM unnest(%s::{kind}[]) AS v"
    [(sketch,)] = db.execute(query, [log2m, family, [*values, None]])
    return sketch


def imported(db: Connection, data: bytes, format_name: str) -> str:
    [(sketch,)] = db.execute("SELECT hll_import(%s, %s)::text", [data, format_name])
    return sketch


def exported(db: Connection, sketch: str, format_name: str) -> bytes:
    [(data,)] = db.execute("SELECT hll_export(%s::hll, %s)", [sketch, format_name])
    return data


def examples(language: str) -> list[str]:
    page = (ROOT / "docs/interop.md").read_text()
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```$", page)


@dataclass
class Redis:
    directory: Path
    """Holds its socket, and a `redis-cli` that goes to no other server."""

    def call(self, *words: str, stdin: bytes = b"") -> bytes:
        command = [self.directory / "redis-cli", "-e", "--raw", *words]
        return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, check=True).stdout[:-1]

    def add(self, key: str, values: Sequence[Value]) -> None:
        for start in range(0, len(values) + 1, 2000):
            self.call("PFADD", key, *map(str, values[start : start + 2000]))

    def count(self, *keys: str) -> int:
        return int(self.call("PFCOUNT", *keys))


@pytest.fixture
def redis() -> Iterator[Redis]:
    client = shutil.which("redis-cli")
    assert client, "redis-cli is not installed"
    directory = scratch_directory()
    socket = directory / "redis.sock"
    (directory / "redis-cli").write_text(f'#!/bin/sh\nexec {client} -s {socket} "$@"\n')
    (directory / "redis-cli").chmod(0o755)
    options = ["--port", "0", "--unixsocket", socket, "--unixsocketperm", "700", "--save", ""]
    with subprocess.Popen([redis_server(), *options], cwd=directory) as server:
        try:
            while run(directory / "redis-cli", "PING", check=False).stdout != "PONG\n":
                assert server.poll() is None, "redis-server did not start"
                time.sleep(0.02)
            yield Redis(directory)
        finally:
            server.terminate()


@pytest.mark.parametrize("kind", KINDS)
def test_a_redis_key_imports_as_the_sketch_of_its_values(
    db: Connection, redis: Redis, kind: type
) -> None:
    for size in SIZES:
        key, values = f"key{size}", sample(kind, 0, size)
        redis.add(key, values)
        sketch = imported(db, redis.call("GET", key), "redis")
        assert sketch == build(db, values, "redis", 14)
        # The estimators differ by a factor of 1.00007, and by rounding.
        [(count,)] = db.execute("SELECT hll_count(%s::hll)", [sketch])
        assert count == pytest.approx(redis.count(key), rel=1e-4, abs=1)


@pytest.mark.parametrize("kind", KINDS)
def test_redis_counts_adds_to_and_merges_an_export(
    db: Connection, redis: Redis, kind: type
) -> None:
    for size in SIZES:
        first, added, merged = (
            sample(kind, n * size // 2, n * size // 2 + size + n) for n in range(3)
        )
        redis.call("FLUSHALL")
        redis.call("-x", "SET", "ours", stdin=exported(db, build(db, first, "redis", 16), "redis"))
        redis.add("theirs", first)
        assert redis.count("ours") == redis.count("theirs")

        redis.add("ours", added)
        redis.add("other", merged)
        redis.call("PFMERGE", "all", "ours", "other")
        redis.add("theirs", added + merged)
        assert redis.count("all") == redis.count("theirs")
        assert imported(db, redis.call("GET", "all"), "redis") == build(
            db, first + added + merged, "redis", 14
        )


@pytest.mark.parametrize("size", [3, 30_000])
def test_the_reply_to_dump_gets_a_hint(db: Connection, redis: Redis, size: int) -> None:
    redis.add("key", sample(int, 0, size))
    with pytest.raises(psycopg.errors.DataException, match="Fetch the key with GET"):
        imported(db, redis.call("DUMP", "key"), "redis")


@pytest.mark.parametrize("size", [3, 30_000])
def test_the_redis_commands_in_the_manual(database: Database, redis: Redis, size: int) -> None:
    database.psql("CREATE TABLE daily (day date PRIMARY KEY, users hll)")
    redis.add("visitors", sample(str, 0, size))
    path = os.pathsep.join(
        map(str, [redis.directory, database.server.tree.bin_dir, os.environ["PATH"]])
    )
    for commands in examples("sh"):
        run("bash", "-eo", "pipefail", "-c", commands, env=database.env | {"PATH": path})
    assert redis.count("restored") == redis.count("visitors") == pytest.approx(size, rel=0.03)


def test_the_python_examples_in_the_manual(db: Connection) -> None:
    datasketches, zetasketch = examples("python")
    exec(datasketches, {"db": db})
    exec(zetasketch, {"db": db})


def datasketch(
    values: Sequence[Value], log2m: int, width: tgt_hll_type = tgt_hll_type.HLL_8
) -> hll_sketch:
    sketch = hll_sketch(log2m, width)
    for value in values:
        sketch.update(value)
    return sketch


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("log2m", [4, 7, 12, 21])
def test_every_datasketches_layout_imports_as_the_sketch_of_its_values(
    db: Connection, log2m: int, kind: type
) -> None:
    for size in SIZES:
        values = sample(kind, 0, size)
        ours = build(db, values, "datasketches", log2m)
        for width in tgt_hll_type.HLL_4, tgt_hll_type.HLL_6, tgt_hll_type.HLL_8:
            theirs, union = datasketch(values, log2m, width), hll_union(log2m)
            union.update(theirs)
            for sketch in theirs, union.get_result(width):
                assert imported(db, sketch.serialize_compact(), "datasketches") == ours
                assert imported(db, sketch.serialize_updatable(), "datasketches") == ours


@pytest.mark.parametrize("log2m", [4, 12, 16])
def test_datasketches_counts_adds_to_and_merges_an_export(db: Connection, log2m: int) -> None:
    error = 4 * 1.04 / 2 ** (log2m / 2)
    for size in SIZES:
        first, added, merged = (sample(str, n * size, (n + 2) * size) for n in range(3))
        sketch = hll_sketch.deserialize(exported(db, build(db, first, "spark", log2m), "spark"))
        assert sketch.get_estimate() == pytest.approx(2 * size, rel=error)

        for value in added:
            sketch.update(value)
        assert sketch.get_estimate() == pytest.approx(3 * size, rel=error)

        union = hll_union(log2m)
        union.update(sketch)
        union.update(datasketch(merged, log2m))
        assert union.get_estimate() == pytest.approx(4 * size, rel=error)
        assert imported(db, union.get_result().serialize_compact(), "spark") == build(
            db, first + merged, "spark", log2m
        )


def zetasketch(kind: type, values: Sequence[Value], *precisions: int) -> HyperLogLogPlusPlus:
    sketch = HyperLogLogPlusPlus(kind, *precisions)
    for value in values:
        sketch.add(value)
    return sketch


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("precisions", [(10, 0), (10, 10), (10, 25), (15, 20), (24, 25)])
def test_a_zetasketch_imports_as_the_sketch_of_its_values(
    db: Connection, precisions: tuple[int, int], kind: type
) -> None:
    for size in SIZES:
        values = sample(kind, 0, size)
        theirs = zetasketch(kind, values, *precisions).to_bytes()
        assert imported(db, theirs, "bigquery") == build(db, values, "bigquery", precisions[0])


@pytest.mark.parametrize(
    ("format_name", "kind"),
    [("bigquery", int), ("bigquery", str), ("bigquery_int64", int), ("bigquery_string", str)],
)
def test_zetasketch_counts_adds_to_and_merges_an_export(
    db: Connection, format_name: str, kind: type
) -> None:
    for size in SIZES:
        first, added, merged = (sample(kind, n * size, (n + 2) * size) for n in range(3))
        sketch = HyperLogLogPlusPlus.from_bytes(
            exported(db, build(db, first, "bigquery", 15), format_name)
        )
        assert sketch.result() == zetasketch(kind, first, 15, 0).result()

        for value in added:
            sketch.add(value)
        union = zetasketch(kind, merged)
        union.merge(sketch.to_bytes())
        assert union.result() == pytest.approx(4 * size, rel=0.025)
        assert imported(db, union.to_bytes(), "bigquery") == build(
            db, first + merged, "bigquery", 15
        )


def test_zetasketches_merged_across_precisions_import_as_the_sketch_of_their_values(
    db: Connection,
) -> None:
    """A merge lowers both precisions and changes the layout, which adding values never does."""
    dice = random.Random(1)
    for _ in range(60):
        parts, extra = [], dice.choice([0, 1, 5, 15])
        for _ in range(dice.randint(2, 4)):
            log2m, start = dice.randint(10, 14), dice.randrange(500)
            values = sample(int, start, start + dice.choice([1, 5, 200, 1500]))
            sparse = dice.choice([0, *[min(log2m + extra, 25)] * 3])
            parts.append((log2m, values, zetasketch(int, values, log2m, sparse)))
        union = parts[0][2]
        for _, _, sketch in parts[1:]:
            # The library does not lower the precision of values that it has yet to write out.
            union = HyperLogLogPlusPlus.from_bytes(union.to_bytes())
            union.merge(sketch.to_bytes())
        values = [value for _, values, _ in parts for value in values]
        lowest = min(log2m for log2m, _, _ in parts)
        assert imported(db, union.to_bytes(), "bigquery") == build(db, values, "bigquery", lowest)


def test_a_datasketches_union_imports_as_the_sketch_of_its_values(db: Connection) -> None:
    """All have one precision: a union that has just lowered one takes itself for empty."""
    dice, widths = random.Random(1), [tgt_hll_type.HLL_4, tgt_hll_type.HLL_6, tgt_hll_type.HLL_8]
    for _ in range(60):
        log2m = dice.randint(4, 12)
        union, values = hll_union(log2m), []
        for start in dice.sample(range(500), dice.randint(2, 4)):
            part = sample(int, start, start + dice.choice([0, 1, 9, 200, 3000]))
            union.update(datasketch(part, log2m, dice.choice(widths)))
            values += part
        theirs = union.get_result(dice.choice(widths))
        ours = build(db, values, "spark", log2m)
        for data in theirs.serialize_compact(), theirs.serialize_updatable():
            assert imported(db, data, "spark") == ours
