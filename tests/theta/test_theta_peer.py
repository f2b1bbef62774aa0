"""Exchange with the package `datasketches`, which is the oracle for hashes and set operations."""

import math
import random
import struct
from collections.abc import Iterable, Sequence
from typing import Any

import datasketches as ds
import psycopg
import pytest

from runner import ROOT, Connection, manual
from support.plans import value


def theirs(values: Iterable[float | str], log2k: int = 12, trim: bool = True, **more: Any) -> Any:
    sketch = ds.update_theta_sketch(log2k, **more)
    for each in values:
        sketch.update(each)
    if trim:
        sketch.trim()
    return sketch


def content(sketch: Any) -> tuple[bool, int, list[int]]:
    return sketch.is_empty(), sketch.theta64, sorted(sketch)


def exported(db: Connection, sketch: str, *parameters: Any) -> Any:
    query = f"SELECT theta_export({sketch}, 'datasketches')"
    [(data,)] = db.execute(query, parameters or None)
    return ds.compact_theta_sketch.deserialize(data)


def built(kind: str, log2k: int) -> str:
    """Of an array that is a parameter. The NULL makes a sketch of an empty one too."""
    return f"""(SELECT theta_add_agg(v, 1, {log2k}, 'spark')
                FROM unnest(%s::{kind}[] || NULL::{kind}) AS v)"""


@pytest.mark.parametrize("count", [0, 1, 2, 4096, 4097, 30_000])
def test_an_export_has_the_bytes_that_datasketches_writes(db: Connection, count: int) -> None:
    integers = list(range(-count // 2, count // 2))
    texts = ["", *(f"é{'x' * (i % 40)}{i}" for i in integers)]
    cases: list[tuple[str, Sequence[int | str]]] = [("int", integers), ("text", texts)]
    for kind, values in cases:
        query = f"SELECT theta_export(s, 'spark'), theta_count(s) FROM {built(kind, 12)} AS t (s)"
        sketch = theirs(values).compact()
        expected = (sketch.serialize(), round(sketch.get_estimate()))
        assert db.execute(query, [values]).fetchall() == [expected]


@pytest.mark.parametrize("count", [0, 1, 2, 300, 7000, 70_000])
def test_an_import_keeps_every_hash_of_every_form(db: Connection, count: int) -> None:
    for options in [{}, {"p": 0.001}, {"log2k": 5}, {"log2k": 16}]:
        sketch = theirs(range(count), trim=False, **options)
        ordered = sketch.compact()
        for data in ordered.serialize(), ordered.serialize(True), sketch.compact(False).serialize():
            assert content(exported(db, "theta_import(%s, 'druid')", data)) == content(ordered)
            query = "SELECT theta_filter(s, 1, 1) = s FROM theta_import(%s, 'spark') AS s"
            assert db.execute(query, [data]).fetchall() == [(True,)]


@pytest.mark.parametrize("count", [0, 1, 2, 300, 7000])
@pytest.mark.parametrize("share", [1, 0.001])
def test_the_old_versions_are_read_as_datasketches_reads_them(
    db: Connection, count: int, share: float
) -> None:
    sketch = theirs(range(count), p=share).compact()
    is_empty, theta, hashes = content(sketch)
    rest = struct.pack(f"<I4xQ{len(hashes)}Q", len(hashes), theta, *hashes)
    forms = [bytes.fromhex("03010300001a0000") + rest, bytes.fromhex("03020300001acc93") + rest]
    if not sketch.is_estimation_mode():
        forms.append(bytes.fromhex("02020300001acc93") + rest[:8] + rest[16:])
    if is_empty:
        forms += [bytes.fromhex("01020300001acc93")]
    for data in forms:
        read_there = content(ds.compact_theta_sketch.deserialize(data))
        read_here = content(exported(db, "theta_import(%s, 'druid')", data))
        assert read_here == read_there == content(sketch), data[:8].hex()


@pytest.mark.parametrize(("kind", "code"), [("float8", "d"), ("float4", "f")])
def test_floats_are_hashed_as_datasketches_hashes_doubles(
    db: Connection, kind: str, code: str
) -> None:
    dice = random.Random(1)
    floats = [struct.unpack(code, dice.randbytes(struct.calcsize(code)))[0] for _ in range(300)]
    for values in [-0.0], [-math.nan], [0.0, 1.0, 1.5, math.inf, -math.inf, math.nan, *floats]:
        assert content(exported(db, built(kind, 12), values)) == content(theirs(values))
        hll = ds.hll_sketch(12)
        for each in values:
            hll.update(each)
        query = f"""SELECT hll_add_agg(v, 'datasketches') = hll_import(%s, 'datasketches')
                    FROM unnest(%s::{kind}[]) AS v"""
        assert db.execute(query, [hll.serialize_compact(), values]).fetchall() == [(True,)]


def test_druid_names_the_hash_that_takes_text_as_utf8(db: Connection) -> None:
    ours = exported(db, "theta_add_agg('café'::text, 1, 12, 'Druid')")
    assert content(ours) == content(theirs(["café"]))


def test_the_manual_meets_a_sketch_that_hashed_an_int_as_4_bytes(db: Connection) -> None:
    """The package takes no bytes, so the ints are those whose bytes are ASCII."""
    words = ["abcd", "dcba", "0 9~"]
    ids = [int.from_bytes(word.encode(), "little") for word in words]
    [example] = [e.sql for e in manual.examples(ROOT / "docs/sets.md") if "int4send" in e.sql]
    query = example.replace("generate_series(1, 1000)", f"unnest(ARRAY{ids})")
    data = value(db, query.replace("theta_count(", "theta_send(")).hex()
    assert content(exported(db, f"'\\x{data}'::theta")) == content(theirs(words))


def test_an_import_equals_the_sketch_of_the_same_values(db: Connection) -> None:
    for count, log2k, given in [(3, 12, ""), (9000, 12, ""), (9000, 13, ""), (900, 6, ", 6")]:
        values = list(range(count))
        query = f"SELECT theta_import(%s, 'spark'{given}) = {built('bigint', log2k)}"
        data = theirs(values, log2k).compact().serialize()
        assert db.execute(query, [data, values]).fetchall() == [(True,)]


def test_random_operations_keep_the_hashes_that_theirs_keep(db: Connection) -> None:
    dice, sampled = random.Random(1), 0
    for _ in range(150):
        sets = [dice.sample(range(900), dice.choice([0, 1, 20, 33, 200, 800])) for _ in range(3)]
        log2ks = [dice.randint(5, 7) for _ in sets]
        a, b, c = (theirs(*each).compact() for each in zip(sets, log2ks, strict=True))
        # An empty set does not lower a union.
        limits = [log2k if each else 24 for each, log2k in zip(sets, log2ks, strict=True)]
        pair, union = ds.theta_union(min(limits[:2])), ds.theta_union(min(limits))
        shared, all_shared = ds.theta_intersection(), ds.theta_intersection()
        for operation in pair, union, shared, all_shared:
            operation.update(a)
            operation.update(b)
        union.update(c)
        all_shared.update(c)
        expected = {
            "a || b": pair.get_result(),
            "a & b": shared.get_result(),
            "a - b": ds.theta_a_not_b().compute(a, b),
            "(a || b) - c": ds.theta_a_not_b().compute(pair.get_result(), c),
            "(SELECT theta_union_agg(s) FROM unnest(ARRAY[a, b, c]) s)": union.get_result(),
            "a & b & c": all_shared.get_result(),
        }
        [row] = db.execute(
            f"""SELECT {", ".join(f"theta_export({sql}, 'spark')" for sql in expected)}
                FROM (SELECT {", ".join(built("int", k) for k in log2ks)} OFFSET 0) t (a, b, c)""",
            sets,
        )
        for data, (sql, result) in zip(row, expected.items(), strict=True):
            ours = ds.compact_theta_sketch.deserialize(data)
            assert content(ours) == content(result), (sql, sets, log2ks)
            sampled += ours.is_estimation_mode() and ours.num_retained == 0
    assert sampled > 20, "too few results were samples that caught nothing"


@pytest.mark.parametrize("count", [0, 1, 2, 3, 10, 100, 4096, 4097, 50_000])
def test_a_sketch_is_hardly_larger_than_their_compressed_one(db: Connection, count: int) -> None:
    query = f"""SELECT theta_add_agg(i, 127, 12, 'spark')::bytea
                FROM (SELECT generate_series(1, {count}) UNION ALL SELECT NULL) AS t (i)"""
    sketch, size = theirs(range(1, count + 1)).compact(), len(value(db, query))
    assert size <= min(32_000, len(sketch.serialize(True)) + 16 + sketch.num_retained)


def test_another_seed_and_another_kind_of_sketch_are_refused(db: Connection) -> None:
    hll = ds.hll_sketch(12)
    hll.update(1)
    for function, data, hint in [
        ("theta_import", theirs([1, 2], seed=7).compact().serialize(), "default seed"),
        ("theta_import", theirs([1, 2], seed=7).compact().serialize(True), "default seed"),
        ("theta_import", hll.serialize_compact(), "hll_import"),
        ("hll_import", theirs([1, 2]).compact().serialize(), "theta_import"),
    ]:
        with pytest.raises(psycopg.errors.DataException) as error:
            db.execute(f"SELECT {function}(%s, 'datasketches')", [data])
        assert hint in (error.value.diag.message_hint or "")


@pytest.mark.parametrize("function", ["theta_import", "hll_import"])
def test_a_tuple_or_cpc_sketch_is_refused_by_its_name(db: Connection, function: str) -> None:
    tuples, cpc = ds.update_tuple_sketch(ds.AccumulatorPolicy()), ds.cpc_sketch(11)
    tuples.update(1, 1)
    cpc.update(1)
    for name, data in (
        ("Tuple", tuples.compact().serialize(ds.PyIntsSerDe())),
        ("CPC", cpc.serialize()),
    ):
        with pytest.raises(psycopg.errors.DataException, match=f"it is a {name} sketch"):
            db.execute(f"SELECT {function}(%s, 'datasketches')", [data])
