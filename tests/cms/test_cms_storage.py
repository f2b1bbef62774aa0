"""The bytes of a cms against a second encoder of docs/storage.md, and the text of its items."""

import struct
from collections.abc import Iterable

import psycopg
import pytest
import xxhash

from runner import Connection, Database, Server


def packed(numbers: Iterable[tuple[int, int]]) -> bytes:
    bits = "".join(f"{number:0{width}b}"[::-1] for number, width in numbers)
    return int(bits[::-1] or "0", 2).to_bytes(-(-len(bits) // 8), "little")


def body(counters: list[int], small: int) -> tuple[int, bytes] | None:
    """The length of the list, and the fields and the list, if the counters can be written so."""
    largest = max(counters).bit_length()
    listed = [cell for cell, count in enumerate(counters) if count >> small]
    if small == 0:
        cell_bits = (len(counters) - 1).bit_length()
        return len(listed), packed(
            part for cell in listed for part in [(cell, cell_bits), (counters[cell], largest)]
        )
    if len(listed) > 1 << small:
        return None
    pointers = {cell: (1 << small) + position for position, cell in enumerate(listed)}
    fields = packed(
        (pointers.get(cell, count), small + bool(listed)) for cell, count in enumerate(counters)
    )
    return len(listed), fields + packed((counters[cell], largest) for cell in listed)


def encode(weights: dict[int, int], width: int, depth: int, top_k: int) -> bytes:
    hashes = {xxhash.xxh3_64_intdigest(struct.pack("<q", item)): item for item in weights}
    counters = [0] * (width * depth)
    for state, item in hashes.items():
        for row in range(depth):
            counters[row * width + (state * width >> 64)] += weights[item]
            state = (state * 0xD1342543DE82EF95 + 1) % 2**64
    largest = max(counters).bit_length()
    forms = {small: form for small in range(largest + 1) if (form := body(counters, small))}
    small = min(forms, key=lambda small: len(forms[small][1]))
    listed, counter_bytes = forms[small]
    items = [(hashed, str(item).encode()) for hashed, item in sorted(hashes.items()) if top_k]
    header = (
        0xC1,
        1,
        bool(weights),
        depth,
        width,
        top_k,
        sum(weights.values()),
        small,
        largest,
        listed,
        len(items),
    )
    tail = b"".join(struct.pack("<QH", hashed, len(text)) + text for hashed, text in items)
    return struct.pack("<4B2IQ2B2I", *header) + counter_bytes + tail


@pytest.mark.parametrize(
    ("weights", "top_k", "sparse", "listed"),
    [
        ({-7: 2**62, 1: 1, 2: 300}, 5, True, True),
        (dict.fromkeys(range(2000), 1), 0, False, False),
        ({item: 10**6 // item**2 + 1 for item in range(1, 2000)}, 500, False, True),
    ],
)
def test_the_bytes_are_as_specified(
    db: Connection, weights: dict[int, int], top_k: int, sparse: bool, listed: bool
) -> None:
    [(sketch,)] = db.execute(
        """SELECT cms_add_agg(i, w, 0.01, 0.05, %s)::bytea
           FROM unnest(%s::int[], %s::bigint[]) AS rows (i, w)""",
        [top_k, list(weights), list(weights.values())],
    )
    assert sketch == encode(weights, 272, 3, top_k)
    assert (sketch[20] == 0, any(sketch[22:26])) == (sparse, listed)


ODD_SETTINGS = {
    "DateStyle": "German, DMY",
    "TimeZone": "Asia/Tokyo",
    "IntervalStyle": "iso_8601",
    "extra_float_digits": "-10",
    "bytea_output": "escape",
    "lc_monetary": "C.utf8",
    "search_path": "elsewhere, public",
    "quote_all_identifiers": "on",
}


def settings(db: Connection) -> dict[str, str]:
    return dict(
        db.execute(
            "SELECT name, setting FROM pg_settings WHERE name = ANY (%s)", [list(ODD_SETTINGS)]
        )
    )


@pytest.fixture
def odd(db: Connection) -> Connection:
    db.execute("CREATE SCHEMA elsewhere; CREATE TABLE elsewhere.t (); CREATE DOMAIN day AS date")
    for name, value in ODD_SETTINGS.items():
        db.execute("SELECT set_config(%s, %s, false)", [name, value])
    return db


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ("date '2024-03-01'", "2024-03-01"),
        ("day '2024-03-01'", "2024-03-01"),
        ("timestamp '2024-03-01 09:00'", "2024-03-01 09:00:00"),
        ("timestamptz '2024-03-01 09:00+09'", "2024-03-01 00:00:00+00"),
        ("interval '1 day 2 hours'", "1 day 02:00:00"),
        ("0.1::float8 + 0.2", "0.30000000000000004"),
        ("1.234567::float4", "1.234567"),
        ("'ab'::bytea", r"\x6162"),
        ("12.5::money", "$12.50"),
        ("'t'::regclass", "elsewhere.t"),
        ("(date '2024-03-01', ARRAY[interval '1 day'])", '(2024-03-01,"{""1 day""}")'),
        ("tstzrange('2024-03-01 09:00+09', NULL)", '["2024-03-01 00:00:00+00",)'),
    ],
)
def test_items_print_alike_under_any_settings(odd: Connection, value: str, text: str) -> None:
    with odd.transaction():
        for sketch in [f"cms_add(NULL, {value})", f"(SELECT cms_add_agg({value}))"]:
            assert odd.execute(f"SELECT item FROM cms_top({sketch})").fetchall() == [(text,)]
        assert settings(odd) == ODD_SETTINGS


def test_parallel_workers_print_items_alike(odd: Connection) -> None:
    odd.execute("""
        CREATE TABLE times AS
        SELECT timestamptz '2024-03-01 09:00+09' AS at FROM generate_series(1, 1000);
        SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
        SET min_parallel_table_scan_size = 0; SET parallel_leader_participation = off
    """)
    query = "SELECT item, estimate FROM cms_top((SELECT cms_add_agg(at) FROM times))"
    assert "Workers Launched: 2" in str(odd.execute(f"EXPLAIN ANALYZE {query}").fetchall())
    assert odd.execute(query).fetchall() == [("2024-03-01 00:00:00+00", 1000)]


def test_settings_come_back_when_printing_fails(odd: Connection) -> None:
    odd.execute("""
        CREATE CAST (bigint AS timestamptz) WITHOUT FUNCTION;
        CREATE FUNCTION public.zone_after_failure() RETURNS text LANGUAGE plpgsql AS $$
        BEGIN
            PERFORM cms_add(NULL, (-9e18)::bigint::timestamptz);
            RETURN 'no failure';
        EXCEPTION WHEN datetime_field_overflow THEN
            RETURN current_setting('TimeZone');
        END $$
    """)
    assert odd.execute("SELECT zone_after_failure()").fetchall() == [("Asia/Tokyo",)]
    with pytest.raises(psycopg.errors.DatetimeFieldOverflow):
        odd.execute("SELECT cms_add_agg(ARRAY[(-9e18)::bigint::timestamptz])")
    assert settings(odd) == ODD_SETTINGS


@pytest.mark.parametrize(
    ("encoding", "raw", "item"),
    [
        ("LATIN1", "636166e9", "café"),
        ("LATIN1", "e9" * 600, "é" * 510 + "..."),
        ("EUC_JP", "c5ecb5fe", "東京"),
        ("WIN1252", "8081", "€??"),
        ("SQL_ASCII", "636166c3a9e9", "café?"),
    ],
    ids=["latin1", "long", "multibyte", "undefined", "unknown"],
)
def test_items_of_any_encoding_are_stored_as_utf8(
    server: Server, database: Database, encoding: str, raw: str, item: str
) -> None:
    source = server.create_database(options=f"ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    sketch = source.psql(f"SELECT cms_add_agg(convert_from('\\x{raw}', '{encoding}'))")
    assert bytes.fromhex(sketch[2:]).endswith(item.encode())
    for reader in [source, database]:
        assert (
            reader.psql(f"SELECT convert_to(item, 'UTF8') FROM cms_top('{sketch}')")
            == "\\x" + item.encode().hex()
        )
    source.drop()


@pytest.mark.slow
def test_a_sketch_of_the_widest_shape_can_be_dumped_and_restored(db: Connection) -> None:
    db.execute("SET bytea_output = escape")
    [(size, restored)] = db.execute("""
        SELECT length(s::bytea), s::text::cms = s
        FROM (SELECT cms_add_agg(i, 1::bigint << 39, 4.1e-7, 0.01) AS s
              FROM (SELECT generate_series(1, 12000000) AS i) AS rows) AS widest
    """)
    assert size > 160 << 20
    assert restored
