"""What is timed against what, and the target of each comparison."""

from dataclasses import dataclass, field, replace

from .data import FORMATS


@dataclass(frozen=True)
class Query:
    """`FROM table` must name a table of `data`."""

    sql: str
    on_peer: bool = False
    settings: dict[str, str] = field(default_factory=dict)
    repeat: int = 1


@dataclass(frozen=True)
class Workload:
    """Its target is to be `faster` times faster than the baseline, or `at_most` its time."""

    name: str
    ours: Query
    baseline: Query
    bare_scan: Query | None = None
    faster: float | None = None
    at_most: float | None = None
    same: tuple[Query, Query] | None = None
    """Two queries whose results must be equal."""
    scales: bool = True
    """Whether a tenth of the data is a tenth of the work."""


FUSED = {"hll.fused_scan": "on"}
ROOMY = {"work_mem": "256MB"}


def against_peer(
    name: str,
    result: str,
    source: str,
    bare_scan: str,
    faster: float,
    scales: bool = True,
    **settings: str,
) -> Workload:
    """The same SQL on both servers. `result` is a sketch, or with `#` in front its count."""
    sketch, counted = result.removeprefix("#"), result.startswith("#")
    timed = f"SELECT count(r) FROM (SELECT {'#' * counted}({sketch}) AS r FROM {source}) results"
    # The two estimate differently, so the sketches are compared and not their cardinalities.
    digest = (
        f"SELECT sum(hashtext(md5(hll_send(r)))) FROM (SELECT {sketch} AS r FROM {source}) results"
    )
    return Workload(
        name,
        Query(timed, settings=settings),
        Query(timed, on_peer=True),
        Query(f"SELECT count(r) FROM (SELECT {bare_scan} AS r FROM {source}) results"),
        faster=faster,
        same=(Query(digest, settings=settings), Query(digest, on_peer=True)),
        scales=scales,
    )


def window(name: str, call: str, frame: str, source: str, faster: float) -> Workload:
    over = f"OVER (ORDER BY n {frame})"
    return against_peer(name, call.format(over), source, f"count(*) {over}", faster, scales=False)


def first(rows: int, table: str) -> str:
    return f"(SELECT * FROM {table} LIMIT {rows}) some_rows"


HASHED = "hll_add_agg(hll_hash_bigint(id))"
HASHES = "(SELECT id, row_number() OVER () AS n FROM events LIMIT 5000) some_rows"
PAIR = "SELECT count({}) FROM pairs14"

POSTGRESQL_HLL = [
    against_peer("hll_add_agg of 5M hashed bigints", HASHED, "events", "count(id)", 1.1),
    against_peer(
        "hll_add_agg of 5M hashed bigints, fused", HASHED, "events", "count(id)", 3, True, **FUSED
    ),
    against_peer(
        "hll_add_agg, 200,000 groups of 15",
        HASHED,
        "small_groups GROUP BY g",
        "count(id)",
        2,
        True,
        **FUSED,
    ),
    against_peer("hll_union_agg, dense, log2m 11", "hll_union_agg(h)", "dense11", "count(h)", 7),
    against_peer(
        "hll_union_agg, dense, log2m 14",
        "hll_union_agg(h)",
        "dense14",
        "count(h::bytea || '')",
        3.5,
    ),
    against_peer("hll_union_agg, 50,000 sparse", "hll_union_agg(h)", "sparse", "count(h)", 30),
    against_peer("hll_cardinality, dense, log2m 11", "#h", "dense11", "h", 5),
    against_peer("hll_cardinality, dense, log2m 14", "#h", "dense14", "h::bytea || ''", 4.5),
    against_peer(
        "hll || hashval, log2m 14", "h || hll_hash_integer(n)", "dense14", "h::bytea || ''", 8
    ),
    against_peer("hll || hll, log2m 14", "h || other", "pairs14", "h::bytea || other::bytea", 5),
    window(
        "window of 168 dense sketches",
        "#hll_union_agg(h) {}",
        "ROWS 167 PRECEDING",
        first(500, "dense14"),
        50,
    ),
    Workload(
        "intersection, against inclusion-exclusion",
        Query(PAIR.format("hll_intersection_cardinality(h, other)")),
        Query(PAIR.format("(#h) + (#other) - (#(h || other))"), on_peer=True),
        Query(PAIR.format("h::bytea || other::bytea")),
        faster=1,
    ),
]

FRAMES = {
    "1 row": "ROWS CURRENT ROW",
    "2 rows": "ROWS 1 PRECEDING",
    "10 rows": "ROWS 9 PRECEDING",
    "EXCLUDE": "ROWS 9 PRECEDING EXCLUDE CURRENT ROW",
    "UNBOUNDED PRECEDING": "ROWS UNBOUNDED PRECEDING",
    "UNBOUNDED FOLLOWING": "ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING",
}
OTHER_FRAMES = [
    window(f"{kind}, {name}", call, frame, source, 1)
    for kind, call, source in [
        ("dense", "hll_union_agg(h) {}", first(150, "dense14")),
        ("sparse", "hll_union_agg(h) {}", first(200, "sparse")),
        ("hashes", HASHED + " {}", HASHES),
    ]
    for name, frame in FRAMES.items()
]


def sliding(rows: int) -> Query:
    over = f"OVER (ORDER BY n ROWS {rows - 1} PRECEDING)"
    return Query(
        f"SELECT count(r) FROM (SELECT #hll_union_agg(h) {over} AS r FROM dense14) results"
    )


def sliding_count(rows: int) -> Query:
    call = f"approx_count_distinct(id, 0.002) OVER (ROWS {rows} PRECEDING)"
    source = first(100_000, "events")
    return Query(f"SELECT count(r) FROM (SELECT {call} AS r FROM {source}) results", settings=ROOMY)


def against_count(
    name: str, call: str, count: str, source: str, at_most: float, **settings: str
) -> Workload:
    def query(aggregate: str, **more: str) -> Query:
        return Query(
            f"SELECT count(r) FROM (SELECT {aggregate} AS r FROM {source}) results",
            settings=settings | more,
        )

    digest = f"SELECT sum(hashtext(r::text)) FROM (SELECT {call} AS r FROM {source}) results"
    same = (
        (Query(digest, settings=settings), Query(digest))
        if FUSED.items() <= settings.items()
        else None
    )
    return Workload(name, query(call), query(count), at_most=at_most, same=same)


def against_unfused(name: str, sql: str, repeat: int = 1, **settings: str) -> Workload:
    """A tenth more time is within the noise."""
    fused, unfused = (Query(sql, settings=settings | more, repeat=repeat) for more in (FUSED, {}))
    return Workload(name, fused, unfused, at_most=1.1, same=(fused, unfused), scales=repeat == 1)


APPROXIMATE = "approx_count_distinct(id)"
GROUPS = "small_groups GROUP BY g"
GROUPED = "SELECT sum(r) FROM (SELECT {} AS r FROM small_groups GROUP BY g) results"
EXACT = Query("SELECT count(DISTINCT id) FROM events")

POSTGRESQL = [
    Workload("window of 720 dense sketches, against 24", sliding(720), sliding(24), at_most=1.5),
    Workload(
        "count over a window of 20,000 values, against 200",
        sliding_count(20_000),
        sliding_count(200),
        at_most=2,
        scales=False,
    ),
    against_count("approx_count_distinct / count, bigint", APPROXIMATE, "count(id)", "events", 1.2),
    against_count(
        "approx_count_distinct / count, text",
        "approx_count_distinct(name)",
        "count(name)",
        "names",
        1.35,
    ),
    against_count("200,000 groups / count", APPROXIMATE, "count(id)", GROUPS, 1.35, **FUSED),
    against_count(
        "200,000 groups / count, work_mem 256MB",
        APPROXIMATE,
        "count(id)",
        GROUPS,
        1.35,
        **FUSED,
        **ROOMY,
    ),
    against_count(
        "200,000 groups / count(DISTINCT)", APPROXIMATE, "count(DISTINCT id)", GROUPS, 1, **FUSED
    ),
]

FUSED_SCAN = [
    against_count(
        "hll_add_agg / count(*), bigint", "hll_add_agg(id)", "count(*)", "events", 0.55, **FUSED
    ),
    against_count(
        "hll_add_agg / count(*), text", "hll_add_agg(name)", "count(*)", "names", 0.65, **FUSED
    ),
    against_count(
        "the same by 100 groups", "hll_add_agg(id)", "count(*)", "events GROUP BY g", 0.45, **FUSED
    ),
    against_count(
        "the same with a WHERE that keeps half",
        "hll_add_agg(id)",
        "count(*)",
        "events WHERE g < 50",
        1,
        **FUSED,
    ),
    against_unfused("on / off, 200,000 groups", GROUPED.format(APPROXIMATE)),
    against_unfused(
        "on / off, 200,000 groups, work_mem 256MB", GROUPED.format(APPROXIMATE), 1, **ROOMY
    ),
    against_unfused("on / off, 100 rows, 2,000 times", "SELECT hll_add_agg(id) FROM few", 2000),
    against_unfused(
        "on / off, selective index, 2,000 times",
        "SELECT hll_add_agg(id) FROM indexed WHERE id < 100",
        2000,
    ),
    Workload(
        "count(DISTINCT), approximated / exact",
        replace(EXACT, settings={**FUSED, "hll.approximate_count_distinct": "on"}),
        EXACT,
        Query("SELECT count(*) FROM events"),
        faster=10,
    ),
]

LOOKUPS = "SELECT sum({}) FROM keys, whole_day"
COUNT_MIN = [
    Workload(
        "top 100 of 24 hours / GROUP BY",
        Query("SELECT * FROM cms_top((SELECT cms_union_agg(c) FROM hourly), 100)"),
        Query("SELECT item, count(*) FROM zipf GROUP BY item ORDER BY 2 DESC LIMIT 100"),
        faster=20,
        scales=False,
    ),
    against_count("cms_add_agg / count", "cms_add_agg(item)", "count(item)", "zipf", 2),
    Workload(
        "100,000 lookups / hashtext",
        Query(LOOKUPS.format("cms_estimate(c, key)")),
        Query(LOOKUPS.format("hashtext(key)")),
        at_most=3,
    ),
]

IMPORTS = [
    Workload(
        f"hll_import / hll_union_agg, {name}",
        Query(f"SELECT count(hll_import(b, '{name}')) FROM {name}"),
        Query(f"SELECT hll_union_agg(h) FROM imported_{name}"),
        Query(f"SELECT count(b || '') FROM {name}"),
        at_most=3,
    )
    for name in FORMATS
]

PEER_TITLE = "Against postgresql-hll"
SECTIONS = {
    PEER_TITLE: POSTGRESQL_HLL,
    "Other window frames, against postgresql-hll": OTHER_FRAMES,
    "Against PostgreSQL": POSTGRESQL,
    "The fused scan": FUSED_SCAN,
    "Count-Min": COUNT_MIN,
    "Import of 10,000 dense sketches": IMPORTS,
}
