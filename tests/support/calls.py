"""A call of every function that reads a sketch, for tests that hold all of them to one rule.

Each is an expression over two columns, `a` and `b`. The sketches in them count integers.
"""

from dataclasses import dataclass

FORMATS = ["redis", "datasketches", "bigquery", "trino", "barebones"]


@dataclass(frozen=True)
class Call:
    argument: str
    """The type of `a` and `b`."""
    sql: str
    result: str | None = None
    """The type of the result, where that is a sketch."""


def _aggregate(name: str) -> str:
    return f"(SELECT {name}(s) FROM (VALUES (a), (b)) AS rows(s))"


def _window(name: str) -> str:
    return f"""(SELECT {name}(s) OVER (ROWS 1 PRECEDING)
                FROM (VALUES (a), (b), (a)) AS rows(s) OFFSET 2)"""


def _each(argument: str, *expressions: str, result: str | None = None) -> list[Call]:
    return [Call(argument, " ".join(sql.split()), result) for sql in expressions]


HLL = [
    *_each(
        "hll",
        "hll_in(hll_out(a), 0, -1)",
        "hll_from_bytea(hll_send(a))",
        "hll(a, -1, true)",
        "hll_add(a, hll_hash_integer(1))",
        "hll_add_rev(hll_hash_integer(2), a)",
        "hll_insert(a, 3)",
        "hll_insert_all(a, ARRAY[4, 5])",
        "hll_union(a, b)",
        "hll_merge(a, b)",
        "hll_fold(a, greatest(4, hll_log2m(a) - 1))",
        "hll_compact(a)",
        _aggregate("hll_union_agg"),
        _aggregate("hll_merge_agg"),
        _aggregate("hll_rollup_unite"),
        _window("hll_union_agg"),
        _window("hll_merge_agg"),
        result="hll",
    ),
    *_each(
        "hll",
        "hll_cardinality(a)",
        "hll_cardinality_classic(a)",
        "hll_count(a)",
        "hll_bounds(a)",
        "hll_info(a)",
        "hll_print(a)::text",
        "hll_intersection_cardinality(a, b)",
        "hll_intersection_cardinality(a, b, a)",
        "hll_difference_cardinality(a, b)",
        "hll_jaccard(a, b)",
        "(hll_intersection_bounds(a, b), hll_difference_bounds(a, b))",
        "hll_is_valid(a)",
        "(hll_schema_version(a), hll_type(a), hll_regwidth(a), hll_expthresh(a), hll_sparseon(a))",
        "(hll_eq(a, b), hll_ne(a, b), hll_lt(a, b), hll_le(a, b), hll_gt(a, b), hll_ge(a, b))",
        "(hll_cmp(a, b), hll_bucket(a), hll_bucket_extended(a, 1))",
        "hll_export(a, hll_info(a) ->> 'hash')",
    ),
]

CMS = [
    *_each(
        "cms",
        "cms_in(cms_out(a))",
        "cms_from_bytea(cms_send(a))",
        "cms_add(a, 1)",
        "cms_add(a, 2, 1000)",
        "cms_union(a, b)",
        _aggregate("cms_union_agg"),
        _window("cms_union_agg"),
        result="cms",
    ),
    *_each(
        "cms",
        "cms_estimate(a, 1)",
        "cms_total(a)",
        "cms_info(a)",
        "(cms_eq(a, b), cms_ne(a, b), cms_lt(a, b), cms_le(a, b), cms_gt(a, b), cms_ge(a, b))",
        "(cms_cmp(a, b), cms_bucket(a), cms_bucket_extended(a, 1))",
        "(SELECT max(item) FROM cms_top(a))",
        "(SELECT max(item) FROM cms_top(a, 1))",
    ),
]

THETA = [
    *_each(
        "theta",
        "theta_from_bytea(theta_send(theta_in(theta_out(a))))",
        "theta_union(a, b)",
        "theta_intersect(a, b)",
        "theta_except(a, b)",
        "theta_filter(a, 1, 50)",
        _aggregate("theta_union_agg"),
        _aggregate("theta_intersect_agg"),
        "theta_import(theta_export(a, 'spark'), 'spark')",
        result="theta",
    ),
    *_each(
        "theta",
        "(theta_count(a), theta_bounds(a), theta_info(a))",
        "(SELECT max(upper_bound) FROM theta_histogram(a, 2))",
        """(theta_eq(a, b), theta_ne(a, b), theta_lt(a, b), theta_le(a, b), theta_gt(a, b),
            theta_ge(a, b), theta_cmp(a, b), theta_bucket(a), theta_bucket_extended(a, 1))""",
    ),
]

IMPORTS = {name: Call("bytea", f"hll_import(a, '{name}')", "hll") for name in FORMATS}
