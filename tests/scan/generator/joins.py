"""Other tables for a query's own to be joined to, and the ways to join them."""

from .datatypes import TYPES
from .draft import Draft, Expression

# In `partners`, some values of `g` come twice or three times, and some not at all.
TABLES = """
CREATE TABLE partners AS
SELECT n AS id, nullif(n * n % 11, 4) AS g, 'tier ' || n % 3 AS tier, n % 4 AS weight
FROM generate_series(1, 12) n;
CREATE INDEX ON partners (g);
CREATE TABLE tiers (tier text PRIMARY KEY, rank int);
INSERT INTO tiers VALUES ('tier 0', 1), ('tier 1', 1), ('tier 9', NULL);
CREATE TABLE kinds (g int PRIMARY KEY, kind text) PARTITION BY HASH (g);
CREATE TABLE kinds_0 PARTITION OF kinds FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE kinds_1 PARTITION OF kinds FOR VALUES WITH (MODULUS 2, REMAINDER 1);
INSERT INTO kinds SELECT n, 'kind ' || n % 2 FROM generate_series(1, 6) n;
CREATE TABLE calendar AS
SELECT DISTINCT local::date AS day, extract(isodow FROM local)::int AS weekday FROM moments
UNION SELECT date '2026-01-01' + n, n % 7 FROM generate_series(0, 60) n;
GRANT SELECT ON partners, tiers, kinds, calendar TO reader;
ANALYZE partners, tiers, kinds, calendar"""

_INT, _TEXT = TYPES["int"], TYPES["text"]


def _partners(draft: Draft, kind: str) -> list[Expression]:
    tests = ["p.g = t.g", "p.g = t.g", "p.g = t.g AND p.weight < t.g", "p.id = t.g + 1"]
    tests += ["p.g IS NOT DISTINCT FROM t.g", "t.g BETWEEN p.weight AND p.id", "p.weight = 1"]
    draft.joins.append(f"{kind} partners p ON {draft.dice.choice(tests)}")
    keys = [Expression("p.tier", _TEXT), Expression("(p.weight + t.g % 2)", _INT)]
    if draft.chance(0.4):
        draft.joins.append(f"{draft.dice.choice(['JOIN', 'LEFT JOIN'])} tiers r ON r.tier = p.tier")
        keys.append(Expression("r.rank", _INT))
    if draft.chance(0.3):
        draft.where.append(
            draft.dice.choice(["p.weight > 0", "p.id IS NULL", "(p.id > 3 OR t.g = 2)"])
        )
    return keys


def _kinds(draft: Draft, kind: str) -> list[Expression]:
    draft.joins.append(f"{kind} kinds k ON k.g = t.g")
    return [
        Expression("k.kind", _TEXT),
        Expression("k.g", _INT),
        Expression("coalesce(k.g, t.g)", _INT),
    ]


def _values(draft: Draft, kind: str) -> list[Expression]:
    """On a column of any type, whose equal values may be spelt differently."""
    column = draft.column()
    rows = ", ".join(f"({n % 3}, {draft.constant(column.type)})" for n in range(8))
    draft.joins.append(f"{kind} (VALUES {rows}) v (n, value) ON v.value = {column.sql}")
    return [Expression("v.n", _INT)]


def _calendar(draft: Draft, kind: str) -> list[Expression]:
    if draft.table.extreme or not draft.table.of_type("tstz", "ts", "date"):
        return _subquery(draft, kind)
    draft.joins.append(
        f"{kind} calendar c ON c.day = {draft.column('tstz', 'ts', 'date').sql}::date"
    )
    return [Expression("c.weekday", _INT)]


def _subquery(draft: Draft, _kind: str) -> list[Expression]:
    forms = [
        "t.g IN (SELECT g FROM partners WHERE weight > 0)",
        "t.g % 3 IN (SELECT rank FROM tiers)",
        "EXISTS (SELECT FROM partners e WHERE e.g = t.g AND e.id > t.g)",
        "EXISTS (SELECT FROM partners e JOIN tiers USING (tier) WHERE e.g = t.g)",
        "NOT EXISTS (SELECT FROM partners e WHERE e.g = t.g)",
    ]
    draft.where.append(draft.dice.choice(forms))
    return []


def _unfit(draft: Draft, _kind: str) -> list[Expression]:
    """These make rows that have none of the table's, or read one of its rows at a time."""
    forms = [
        "RIGHT JOIN partners u ON u.g = t.g",
        "FULL JOIN partners u ON u.g = t.g",
        "CROSS JOIN LATERAL (SELECT id FROM partners WHERE g = t.g OFFSET 0) u",
        "LEFT JOIN (SELECT g, 1 AS id FROM partners) u ON u.g = t.g",
    ]
    draft.joins.append(draft.dice.choice(forms))
    return [Expression("u.id", _INT)]


def join(draft: Draft) -> list[Expression]:
    """Joins one to three other tables. Gives some keys that they bring."""
    ways = draft.dice.sample(
        [_partners, _kinds, _values, _calendar, _subquery], draft.dice.choice([1, 1, 2, 3])
    )
    ways += [_unfit] * draft.chance(0.1)
    for method in ("hashjoin", "mergejoin", "nestloop"):
        if draft.chance(0.3):
            draft.settings[f"enable_{method}"] = "off"
    if draft.chance(0.2):
        draft.settings["enable_partitionwise_join"] = "on"
    return [
        key for way in ways for key in way(draft, draft.dice.choice(["JOIN", "JOIN", "LEFT JOIN"]))
    ]
