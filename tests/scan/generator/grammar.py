"""Every kind of expression node, with ways to write it that cannot fail.

A form is `type: SQL`. In the SQL, `{int}` stands for any expression of that type, `{T}` for one of
the form's own type, and `{U}` for one of some other type, the same throughout the form. After a
colon comes what it must be: `const`, `value` (a constant but not NULL), `param`, `outer` (a
column of an outer query), or a `list` or `long` list of constants. The first plain one depends on
the row, so the planner cannot fold the form away.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    name: str
    # What `debug_print_plan` shows where the plan really has this node.
    pattern: str
    forms: tuple[tuple[str, str], ...]
    since: int
    # It names the table's row, which HAVING may do only under GROUP BY the primary key.
    needs_row: bool


def _kind(name: str, pattern: str, *forms: str, since: int = 13) -> Kind:
    pairs = tuple((form.partition(": ")[0], form.partition(": ")[2]) for form in forms)
    return Kind(name, pattern, pairs, since, name in ("system column", "whole row"))


KINDS = [
    _kind("Var", "{VAR ", "T: {T}"),
    _kind(
        "system column",
        ":varattno -",
        "tid: t.ctid",
        "oid: t.tableoid",
        "text: t.xmin::text",
        "bool: (t.ctid > '(3,5)')",
        "tid: CASE WHEN {bool} THEN t.ctid END",
    ),
    _kind(
        "whole row",
        ":varattno 0 :vartype",
        "bool: (t.* IS NOT NULL)",
        "int: pl_id(t.*)",
        "int: (pl_same(t.*)).g",
    ),
    _kind("Const", "{CONST ", "T: coalesce({T}, {T:const})", "bool: ({U} <= {U:const})"),
    _kind("extern Param", ":paramkind 0", "T: coalesce({T}, {T:param})", "bool: ({U} > {U:param})"),
    _kind(
        "exec Param",
        ":paramkind 1",
        "int: ({int} % 5 + {int:outer} % 9)",
        "bool: ({int} % 4 < {int:outer})",
        "text: ({text} || {text:outer})",
        "T: CASE WHEN {bool} THEN {T:outer} END",
    ),
    _kind(
        "FuncExpr",
        "{FUNCEXPR ",
        "int: length({text})",
        "int: num_nulls({U}, {int})",
        "int8: {int}::int8",
        "num: {int8}::numeric",
        "f8: {int}::float8",
        "f8: abs({f8})",
        "text: upper({text})",
        "text: left({big}, 9)",
        "text: concat({int}, {text})",
        "bytea: convert_to({text}, 'UTF8')",
        "uuid: md5({text})::uuid",
        "jsonb: jsonb_build_object('uid', {text})",
        "date: {tstz}::date",
        "tstz: date_trunc('week', {tstz})",
        "ints: array_append({ints}, {int} % 3)",
    ),
    _kind(
        "OpExpr",
        "{OPEXPR ",
        "int: ({int} % 7)",
        "int: ({int} / 100)",
        "int: ({int} % 10 - {int} % 3)",
        "int8: ({int8} & 255)",
        "num: ({num} * 1.0)",
        "f8: (- {f8})",
        "text: ({text} || {text})",
        "big: ({big} || 'x')",
        "text: ({jsonb} ->> 'uid')",
        "jsonb: ({jsonb} -> 'n')",
        "bool: ({U} = {U})",
        "bool: ({U} < {U})",
        "bool: ({text} LIKE '%1%')",
        "bool: ({ints} && {ints})",
    ),
    _kind("DistinctExpr", "{DISTINCTEXPR ", "bool: ({U} IS DISTINCT FROM {U:value})"),
    _kind("NullIfExpr", "{NULLIFEXPR ", "T: nullif({T}, {T:value})::{Type}"),
    _kind(
        "ScalarArrayOpExpr",
        "{SCALARARRAYOPEXPR ",
        "bool: ({int} IN ({int:list}))",
        "bool: ({text} NOT IN ({text:list}))",
        "bool: ({ci} IN ({ci:list}))",
        "bool: ({int} = ANY ({ints}::int[]))",
        "bool: ({text} <> ALL ({texts}::text[]))",
    ),
    _kind(
        "hashed ScalarArrayOpExpr",
        ":hashfuncid [1-9]",
        "bool: ({int} IN ({int:long}))",
        "bool: ({text} IN ({text:long}))",
        "bool: ({f8} IN ({f8:long}))",
        since=14,
    ),
    _kind("BoolExpr", "{BOOLEXPR ", "bool: ({bool} OR {bool})", "bool: (NOT ({bool} AND {bool}))"),
    _kind(
        "correlated SubPlan",
        r":parParam \(i",
        "text: (SELECT name FROM dim WHERE dim.id = {int} % 8)",
        "ints: (SELECT list FROM dim WHERE dim.id = {int} % 8)",
        "T: (SELECT {T})",
        "bool: ({int} % 9 > ALL (SELECT id FROM dim WHERE id < {int}))",
    ),
    _kind(
        "hashed SubPlan",
        ":useHashTable true",
        "bool: ({int} NOT IN (SELECT id FROM dim))",
        "bool: (({text} IN (SELECT name FROM dim)) IS NULL)",
    ),
    _kind(
        "ARRAY SubPlan",
        "{SUBPLAN :subLinkType 6 ",
        "ints: ARRAY(SELECT id FROM dim WHERE id < {int} % 5)",
        "texts: ARRAY(SELECT name FROM dim WHERE id = {int} % 8)",
    ),
    _kind(
        "InitPlan",
        r"initPlan \( ?{SUBPLAN",
        "T: coalesce({T}, (SELECT {T:const}))",
        "bool: ({int} > (SELECT count(*) FROM dim))",
        "text: CASE WHEN {bool} THEN (SELECT name FROM dim WHERE id = 3) END",
    ),
    _kind("FieldSelect", "{FIELDSELECT ", "int: (pl_same({pair})).n", "text: (sql_same({pair})).s"),
    _kind(
        "SubscriptingRef",
        "{SUBSCRIPTINGREF ",
        "int: ({ints})[{int} % 3]",
        "ints: ({ints})[1:1]",
        "text: ({texts})[1]",
    ),
    _kind("jsonb subscript", "{SUBSCRIPTINGREF ", "jsonb: ({jsonb})['uid']", since=14),
    _kind("RelabelType", "{RELABELTYPE ", "text: {varchar}::text", "oid: {int}::oid"),
    _kind("CoerceViaIO", "{COERCEVIAIO ", "text: {int8}::text", "num: {int}::text::numeric"),
    _kind("ArrayCoerceExpr", "{ARRAYCOERCEEXPR ", "texts: pl_same({ints})::text[]"),
    _kind(
        "ConvertRowtypeExpr",
        "{CONVERTROWTYPEEXPR ",
        "text: pl_derived({int})::base::text",
        "int: (pl_derived({int})::base).n",
    ),
    # The planner turns a CollateExpr into a RelabelType.
    _kind(
        "CollateExpr",
        "{RELABELTYPE ",
        "ci: ({text} COLLATE ci)",
        'text: ({ci} COLLATE "C")',
        "bool: ({text} COLLATE ci = 'A')",
    ),
    _kind(
        "searched CASE",
        "{CASE(EXPR)? ",
        "T: CASE WHEN {bool} THEN {T} END",
        "T: CASE WHEN {bool} THEN {T} WHEN {bool} THEN {T:const} ELSE {T} END",
    ),
    _kind("simple CASE", "{CASETESTEXPR ", "T: CASE {U} WHEN {U:value} THEN {T} ELSE {T} END"),
    _kind("ArrayExpr", "{ARRAY(EXPR)? ", "ints: ARRAY[{int} % 3, {int}]", "texts: ARRAY[{text}]"),
    _kind("RowExpr", "{ROW(EXPR)? ", "pair: ROW({int} % 5, {text})::pair"),
    _kind("RowCompareExpr", "{ROWCOMPARE", "bool: (({int}, {text}) < ({int}, {text}))"),
    _kind("CoalesceExpr", "{COALESCE", "T: coalesce({T}, {T})"),
    _kind("MinMaxExpr", "{MINMAX", "T: greatest({T}, {T})", "T: least({T}, {T:const})"),
    _kind(
        "SQLValueFunction",
        "{SQLVALUEFUNCTION ",
        "bool: ({date} < current_date)",
        "tstz: least({tstz}, current_timestamp(0))",
        "name: coalesce({name}, current_user)",
    ),
    _kind(
        "XmlExpr",
        "{XMLEXPR ",
        "text: xmlelement(NAME a, {int} % 9)::text",
        "text: xmlserialize(CONTENT xmlforest({text} AS b) AS text)",
    ),
    _kind("NullTest", "{NULLTEST ", "bool: (pl_same({U}) IS NULL)", "bool: ({pair} IS NOT NULL)"),
    _kind(
        "BooleanTest",
        "{BOOLEANTEST ",
        "bool: ({bool} IS NOT TRUE)",
        "bool: ({bool} IS FALSE)",
        "bool: ({bool} IS NOT UNKNOWN)",
    ),
    _kind(
        "CoerceToDomain",
        "{COERCETODOMAIN ",
        "small: ({int} % 9)::small",
        "text: {text}::word::text",
        "ints: pl_list({int})::few::int[]",
    ),
    _kind(
        "JsonConstructorExpr",
        "{JSONCONSTRUCTOREXPR ",
        "jsonb: JSON_OBJECT('uid' VALUE {text} RETURNING jsonb)",
        "text: JSON_ARRAY({int} % 5, {text} RETURNING text)",
        since=16,
    ),
    _kind("JsonIsPredicate", "{JSONISPREDICATE ", "bool: ({text} IS JSON SCALAR)", since=16),
    _kind(
        "JsonExpr",
        "{JSONEXPR ",
        "text: JSON_VALUE({jsonb}, '$.uid')",
        "int: JSON_VALUE({jsonb}, '$.uid' RETURNING int DEFAULT -1 ON ERROR)",
        "jsonb: JSON_QUERY({jsonb}, '$.*' WITH WRAPPER)",
        "bool: JSON_EXISTS({jsonb}, '$.n')",
        since=17,
    ),
    _kind(
        "inlined SQL function",
        "{OPEXPR ",
        "int: sql_inlined({int})",
        "text: sql_joined({text}, {int})",
    ),
    _kind("SQL function", "{FUNCEXPR ", "T: sql_same({T})", "text: sql_name({int})"),
    _kind("PL/pgSQL function", "{FUNCEXPR ", "T: pl_same({T})", "int: pl_caught({int})"),
    _kind(
        "expanded array", "{FUNCEXPR ", "ints: pl_list({int})", "ints: pl_changed(pl_list({int}))"
    ),
    _kind("expanded record", "{FUNCEXPR ", "pair: pl_pair({int}, {text})"),
]

POSITIONS = ["key", "argument", "FILTER", "WHERE", "HAVING"]


def kinds(version: int) -> list[Kind]:
    return [kind for kind in KINDS if kind.since <= version]
