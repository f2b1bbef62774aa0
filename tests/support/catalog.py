"""All that a database's catalog holds beyond PostgreSQL's own objects, free of OIDs."""

import tomllib
from typing import Any

from runner import ROOT, Database, Server

FIRST_USER_OID = 16384
CONTROL = tomllib.loads((ROOT / "hll.control").read_text())
# The version that a plain CREATE EXTENSION installs.
CURRENT: str = CONTROL["default_version"]
VERSION = "SELECT extversion FROM pg_extension WHERE extname = 'hll'"

# What each row says. Node trees hold positions in the script, so defaults are read back as text.
_ROWS = {
    "pg_extension": "to_jsonb(t)",
    "pg_type": "to_jsonb(t)",
    "pg_proc": """
        to_jsonb(t) || jsonb_build_object('proargdefaults', pg_get_function_arguments(t.oid))
        || coalesce((SELECT to_jsonb(a) FROM pg_aggregate a WHERE a.aggfnoid = t.oid), '{}')""",
    "pg_operator": "to_jsonb(t)",
    "pg_cast": "to_jsonb(t)",
    "pg_opfamily": "to_jsonb(t)",
    "pg_opclass": "to_jsonb(t)",
    "pg_amop": "to_jsonb(t)",
    "pg_amproc": "to_jsonb(t)",
    "pg_class": "to_jsonb(t)",
}


def snapshot(database: Database) -> dict[str, dict[str, Any]]:
    """Each object's row, comment and dependencies, by the object's description."""
    query = " UNION ALL ".join(
        f"""SELECT t.oid::text, pg_describe_object(t.tableoid, t.oid, 0),
            {row} || jsonb_build_object(
                'comment', obj_description(t.oid, '{table}'),
                'depends on', ARRAY(
                    SELECT format('%s (%s)', pg_describe_object(refclassid, refobjid, 0), deptype)
                    FROM pg_depend WHERE (classid, objid) = (t.tableoid, t.oid) ORDER BY 1))
            FROM {table} t WHERE t.oid >= {FIRST_USER_OID}"""
        for table, row in _ROWS.items()
    )
    with database.connect() as db:
        rows = db.execute(query).fetchall()
        schemas = db.execute("SELECT oid::text, nspname FROM pg_namespace").fetchall()
    names = dict(schemas) | {oid: name for oid, name, _ in rows}

    def named(value: Any) -> Any:
        if isinstance(value, list):
            return [named(item) for item in value]
        return names.get(value, value) if isinstance(value, str) else value

    return {name: {key: named(value) for key, value in row.items()} for _, name, row in rows}


def fresh(server: Server, schema: str = "public") -> dict[str, Any]:
    """The snapshot after a plain CREATE EXTENSION."""
    database = server.create_database(extension=False)
    database.psql(f"CREATE SCHEMA IF NOT EXISTS {schema}; CREATE EXTENSION hll SCHEMA {schema}")
    installed = snapshot(database)
    database.drop()
    return installed


def assert_equals(database: Database, expected: dict[str, Any]) -> None:
    actual = snapshot(database)
    assert actual.keys() == expected.keys(), actual.keys() ^ expected.keys()
    assert not changes(expected, actual), changes(expected, actual)


def changes(before: dict[str, Any], after: dict[str, Any]) -> dict[tuple[str, str], Any]:
    """The new value of every field that differs, for the objects of `before`."""
    return {
        (name, field): after[name][field]
        for name, row in before.items()
        for field in row
        if row[field] != after[name][field]
    }
