"""Client libraries that were written for postgresql-hll, used as their manuals say."""

import random
from collections.abc import Iterator
from typing import Any

import django
import psycopg
import pytest
from django.conf import settings
from django.db import connection, migrations, models
from django.db.migrations.state import ProjectState
from django_pg_hll import aggregate, values
from django_pg_hll.fields import HllField
from django_pg_hll.migration import HllExtension
from python_hll2.hll import HLL

from runner import Connection, Server

SKETCHES = {
    "hll version 1": ("hll", "hll_add_agg(hll_hash_integer(i))"),
    "hll version 2": ("hll", "hll_add_agg(i)"),
    "cms": ("cms", "cms_add_agg(i)"),
}


@pytest.mark.parametrize(("sql_type", "build"), SKETCHES.values(), ids=SKETCHES)
def test_psycopg_reads_and_writes_sketches_as_text_and_binary(
    db: Connection, sql_type: str, build: str
) -> None:
    db.execute(f"CREATE TABLE t AS SELECT {build} AS sketch FROM generate_series(1, 9000) AS i")
    [(text,)] = db.execute("SELECT sketch FROM t").fetchall()
    [(binary,)] = db.execute("SELECT sketch FROM t", binary=True).fetchall()
    assert text == "\\x" + binary.hex()

    class Sketch(bytes):
        pass

    class SketchDumper(psycopg.adapt.Dumper):
        format = psycopg.pq.Format.BINARY
        oid = psycopg.types.TypeInfo.fetch(db, sql_type).oid

        def dump(self, sketch: Sketch) -> bytes:
            return sketch

    db.adapters.register_dumper(Sketch, SketchDumper)
    db.execute("INSERT INTO t VALUES (%t)", [text])
    db.execute(f"INSERT INTO t VALUES (%b::{sql_type})", [binary])
    db.execute("INSERT INTO t VALUES (%b)", [Sketch(binary)], prepare=True)
    assert db.execute("SELECT sketch::bytea FROM t").fetchall() == [(binary,)] * 4
    with pytest.raises(psycopg.errors.DataException):
        db.execute("INSERT INTO t VALUES (%b)", [Sketch(binary[:-1])])


@pytest.mark.parametrize("mode", ["%t", "%b"])
def test_psycopg_parameters_of_any_integer_width_count_as_one_value(
    db: Connection, mode: str
) -> None:
    # psycopg sends each integer as the narrowest type that holds it, and a string with no type.
    numbers = [7, 70_000, 7_000_000_000]
    db.execute(
        "CREATE TABLE t AS SELECT NULL::hll AS users, NULL::hll AS pages, cms_empty() AS hits"
    )
    db.cursor().executemany(
        f"""UPDATE t SET users = hll_insert(users, {mode}), pages = hll_insert(pages, {mode}),
                         hits = cms_add(hits, {mode})""",
        [(number, f"é{number}", number) for number in numbers * 2],
    )
    query = f"""
        SELECT users = (SELECT hll_add_agg(n) FROM unnest({mode}::bigint[]) AS n),
               users = hll_insert_all(NULL, {mode}),
               pages = hll_insert_all(NULL, ARRAY['é7', 'é70000', 'é7000000000']),
               hll_count(users), #users, cms_estimate(hits, {mode})
        FROM t"""
    found = db.execute(query, [numbers, numbers, 7], binary=mode == "%b").fetchall()
    assert found == [(True, True, True, 3, 3.0, 2)]


def test_psycopg_reads_a_hash_as_a_bigint_in_either_mode(db: Connection) -> None:
    [(text,)] = db.execute("SELECT hll_hash_integer(1)").fetchall()
    [(binary,)] = db.execute("SELECT hll_hash_integer(1)", binary=True).fetchall()
    assert int(text) == int.from_bytes(binary, signed=True)


@pytest.fixture(scope="module")
def visits(server: Server) -> Iterator[Any]:
    """A Django model, whose migration creates the extension and the table."""
    database = server.create_database(extension=False)
    where = {"HOST": server.host, "PORT": server.port, "USER": server.user, "NAME": database.name}
    settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **where}})
    django.setup()
    fields = [
        ("id", models.AutoField(primary_key=True)),
        ("users", HllField()),
        ("tuned", HllField(log2m=13, regwidth=2, expthresh=1, sparseon=0, null=True)),
    ]
    migration = migrations.Migration("initial", "site")
    migration.operations = [HllExtension(), migrations.CreateModel("Visits", fields)]
    with connection.schema_editor() as editor:
        state = migration.apply(ProjectState(), editor)
    yield state.apps.get_model("site", "Visits").objects
    connection.close()
    database.drop()


def test_django_saves_and_filters_each_kind_of_value(visits: Any) -> None:
    row = visits.create(users=values.HllEmpty())
    for value in [
        values.HllBoolean(True),
        values.HllSmallInt(1),
        values.HllInteger(65540),
        values.HllBigint(2147483650),
        values.HllByteA(b"bytes"),
        values.HllText("text"),
        values.HllText("text", hash_seed=123),
        values.HllAny(77),
    ] * 2:
        visits.filter(pk=row.pk).update(users=value | models.F("users"))
    assert visits.filter(pk=row.pk, users__cardinality=8).exists()

    row.refresh_from_db()
    row.save()
    assert visits.filter(pk=row.pk, users__cardinality=8, users__schema_version=1).exists()
    one = visits.create(users=values.HllInteger(123))
    assert [found.pk for found in visits.filter(users=values.HllInteger(123))] == [one.pk]


def test_django_aggregates_sketches(visits: Any) -> None:
    sets = [range(100), range(50, 150)]
    rows = [
        visits.create(users=values.HllBulkSet([values.HllInteger(i) for i in numbers]))
        for numbers in sets
    ]
    both = visits.filter(pk__in=[row.pk for row in rows])
    assert both.aggregate(
        union=aggregate.UnionAggCardinality("users"), sum=aggregate.CardinalitySum("users")
    ) == {"union": 150, "sum": 200}
    assert [row.n for row in both.annotate(n=aggregate.Cardinality("users"))] == [100, 100]


def test_django_reads_and_enforces_a_columns_parameters(visits: Any) -> None:
    row = visits.create(users=values.HllEmpty(), tuned=values.HllEmpty(13, 2, 1, 0))
    lookups = {"tuned__log2m": 13, "tuned__regwidth": 2, "tuned__sparseon": 0, "tuned__type": 1}
    assert [found.pk for found in visits.filter(**lookups)] == [row.pk]
    assert visits.annotate(log2m=aggregate.HllLog2M("users")).get(pk=row.pk).log2m == 11
    with pytest.raises(django.db.DataError):
        visits.create(users=values.HllEmpty(), tuned=values.HllEmpty())


def to_python(stored: bytes) -> HLL:
    """python-hll2's bytes are signed, as Java's are."""
    return HLL.from_bytes(list(memoryview(stored).cast("b")))


def from_python(sketch: HLL) -> bytes:
    return bytes(byte % 256 for byte in sketch.to_bytes())


@pytest.mark.filterwarnings("ignore:overflow encountered:RuntimeWarning:python_hll2")
@pytest.mark.parametrize(
    ("log2m", "regwidth", "cutoff", "sparseon"),
    [(11, 5, -1, 1), (4, 4, 0, 0), (9, 6, 4, 1), (10, 3, 0, 1), (12, 8, -1, 1), (14, 5, 5, 1)],
)
def test_python_hll2_and_the_extension_read_each_other(
    db: Connection, log2m: int, regwidth: int, cutoff: int, sparseon: int
) -> None:
    generator = random.Random(log2m)
    expthresh = cutoff if cutoff <= 0 else 2 ** (cutoff - 1)
    for count in [0, 1, 7, 200, 4000]:
        hashes = [generator.getrandbits(64) - 2**63 for _ in range(count)]
        theirs = HLL(log2m, regwidth, cutoff, bool(sparseon))
        for value in hashes:
            theirs.add_raw(value)
        [(ours, estimate)] = db.execute(
            f"""SELECT sketch::bytea, hll_cardinality_classic(sketch) FROM (
                    SELECT hll_add_agg(h::hll_hashval, {log2m}, {regwidth}, {expthresh}, {sparseon})
                    FROM unnest(%s::bigint[]) AS h) AS built(sketch)""",
            [[*hashes, None]],
        ).fetchall()
        assert to_python(ours).cardinality() == theirs.cardinality()
        assert theirs.cardinality() == pytest.approx(estimate, abs=1)

        # The two switch from SPARSE to FULL at different sizes. A union writes the registers anew.
        for written in [from_python(theirs), from_python(to_python(ours))]:
            rewritten = db.execute("SELECT hll_union_agg(%s::hll)::bytea", [written]).fetchall()
            assert rewritten == [(ours,)]
