"""Each C function is declared as its Rust signature reads it. See src/pg/call/signature.rs."""

import re
from dataclasses import dataclass
from itertools import zip_longest

import pytest

from runner import Database, Server, Tree
from support import catalog
from support.peer import VERSIONS

# The classes that stand for more than the type of that name. So do `varlena`, `array` and `any`.
WIDER = {
    "int4": {"int4", "oid"},
    "int8": {"int8", "hll_hashval"},
    "integer": {"int2", "int4", "int8"},
    "cstring": {"cstring", "unknown"},
    "state": {"internal"},
}
# These take no argument.
CONTEXT = ("call", "site")
# `shape` takes the remaining arguments, of which there may be up to four.
SHAPE = ["int4", "int4", "int8", "int4"]

DECLARATIONS = """
    WITH named AS (SELECT oid, typname::text FROM pg_type)
    SELECT p.oid::regprocedure::text, prosrc, proisstrict, proretset,
        ARRAY(SELECT typname FROM unnest(proargtypes) WITH ORDINALITY AS a (oid, n)
            JOIN named USING (oid) ORDER BY n),
        (SELECT typname FROM named WHERE oid = prorettype),
        ARRAY(SELECT typname
            FROM unnest(proallargtypes, proargmodes) WITH ORDINALITY AS a (oid, mode, n)
            JOIN named USING (oid) WHERE mode IN ('o', 'b', 't') ORDER BY n),
        p.oid IN (
            SELECT unnest(ARRAY[typinput, typreceive]) FROM pg_type
            UNION SELECT unnest(ARRAY[aggdeserialfn, aggminvtransfn]) FROM pg_aggregate
            UNION SELECT castfunc FROM pg_cast
            UNION SELECT prosupport FROM pg_proc)
    FROM pg_proc p WHERE probin = '$libdir/hll'"""


@dataclass(frozen=True)
class Signature:
    parameters: list[str]
    """Their classes, with a `?` after each that may be NULL or missing."""
    result: str
    columns: list[str]


@dataclass(frozen=True)
class Declaration:
    name: str
    symbol: str
    is_strict: bool
    returns_set: bool
    arguments: list[str]
    result: str
    columns: list[str]
    is_callback: bool
    """PostgreSQL dictates its arguments, whether or not it has a use for them."""


@pytest.fixture(scope="module")
def signatures(tree: Tree) -> dict[str, Signature]:
    library = (tree.lib_dir / "hll.so").read_bytes().decode("latin-1")
    found = re.findall(r"signature of (\w+)\((.*)\) -> (\w+)(?: of (.*))?\n", library)
    return {
        symbol: Signature(re.findall(r"[\w?]+", parameters), result, re.findall(r"\w+", columns))
        for symbol, parameters, result, columns in found
    }


def declarations(database: Database) -> list[Declaration]:
    with database.connect() as db:
        return [Declaration(*row) for row in db.execute(DECLARATIONS)]


def faults(database: Database, signatures: dict[str, Signature]) -> list[str]:
    varlenas = database.psql("SELECT typname FROM pg_type WHERE typlen = -1").split()
    arrays = database.psql("SELECT typname FROM pg_type WHERE typcategory = 'A'").split()
    classes = WIDER | {"varlena": set(varlenas), "array": set(arrays)}
    return [
        f"{declared.name}: {fault}"
        for declared in declarations(database)
        for fault in compare(declared, signatures[declared.symbol], classes)
    ]


def compare(declared: Declaration, rust: Signature, classes: dict[str, set[str]]) -> list[str]:
    def fits(name: str, wanted: str) -> bool:
        return wanted == "any" or name in classes.get(wanted, {wanted})

    found = []
    parameters = [parameter for parameter in rust.parameters if parameter not in CONTEXT]
    own = [parameter for parameter in parameters if parameter not in ("state", "shape")]
    if parameters[-1:] == ["shape"]:
        parameters[-1:] = [f"{wanted}?" for wanted in SHAPE]

    for number, (name, parameter) in enumerate(zip_longest(declared.arguments, parameters), 1):
        if parameter is None:
            # An aggregate of any value reads the parameters after it by their types in the query.
            if not (declared.is_callback or rust.parameters == ["site", "state", "any?"]):
                found.append(f"argument {number} is never read")
            break
        if name is None:
            if not parameter.endswith("?"):
                found.append(f"argument {number} is missing")
        elif not fits(name, parameter.rstrip("?")):
            found.append(f"argument {number} is read as {parameter.rstrip('?')}")

    if any(not parameter.endswith("?") for parameter in own):
        if not declared.is_strict:
            found.append("must be STRICT")
    elif own and declared.is_strict:
        found.append("handles NULL, so must not be STRICT")

    # A planner support function that has no answer returns the null pointer as the number 0.
    is_support = declared.is_callback and [declared.result] == declared.arguments == ["internal"]
    result = "int8" if is_support and rust.result == "int8" else declared.result
    if rust.result == "rows":
        # Each value is checked against its column as it is returned.
        if not declared.returns_set:
            found.append("returns rows")
    elif declared.returns_set != (rust.result == "table") or not (
        fits(result, "record" if rust.columns else rust.result)
        and len(declared.columns) == len(rust.columns)
        and all(map(fits, declared.columns, rust.columns))
    ):
        found.append(f"returns {' '.join([rust.result, *rust.columns])}")
    return found


@pytest.mark.parametrize("version", [VERSIONS[0], VERSIONS[-1], "3.0.0", "3.1.0", catalog.CURRENT])
def test_each_declaration_matches_its_signature(
    server: Server, signatures: dict[str, Signature], version: str
) -> None:
    database = server.create_database(extension=False)
    database.psql(f"CREATE EXTENSION hll VERSION '{version}'")
    assert len(declarations(database)) > 50
    assert faults(database, signatures) == []


def test_each_entry_point_and_each_of_its_parameters_is_declared(
    server: Server, database: Database, signatures: dict[str, Signature]
) -> None:
    old = server.create_database(extension=False)
    old.psql(f"CREATE EXTENSION hll VERSION '{VERSIONS[-1]}'")
    everything = declarations(database) + declarations(old)
    complete = {
        declared.symbol
        for declared in everything
        if declared.is_callback
        or len(declared.arguments)
        >= sum(name not in (*CONTEXT, "shape") for name in signatures[declared.symbol].parameters)
    }
    assert signatures.keys() - complete == set()


@pytest.mark.parametrize(
    ("symbol", "declaration", "fault"),
    [
        ("hll_fold", "(hll) RETURNS hll STRICT", "argument 2 is missing"),
        ("hll_fold", "(hll, int, int) RETURNS hll STRICT", "argument 3 is never read"),
        ("hll_fold", "(hll, bigint) RETURNS hll STRICT", "argument 2 is read as int4"),
        ("hll_fold", "(bigint, int) RETURNS hll STRICT", "argument 1 is read as varlena"),
        ("hll_fold", "(hll, int) RETURNS bigint STRICT", "returns varlena"),
        ("hll_fold", "(hll, int) RETURNS SETOF hll STRICT", "returns varlena"),
        ("hll_fold", "(hll, int) RETURNS hll", "must be STRICT"),
        ("hll_count", "(hll) RETURNS bigint STRICT", "handles NULL, so must not be STRICT"),
        ("hll_count", "(cms) RETURNS bigint", "argument 1 is read as hll"),
        ("hll_count", "(hll) RETURNS float8", "returns int8"),
        ("hll_empty3", "(int, int, int) RETURNS hll STRICT", "argument 3 is read as int8"),
        ("hll_insert", "(hll, anyelement, int) RETURNS hll", "argument 3 is never read"),
        ("hll_pack", "(bytea) RETURNS hll", "argument 1 is read as state"),
        ("hll_expthresh", "(hll, OUT bigint, OUT text) STRICT", "returns record integer integer"),
        ("cms_top", "(cms, int) RETURNS TABLE (a text, b int8)", "returns table varlena int8 int8"),
    ],
)
def test_a_wrong_declaration_is_found(
    database: Database, signatures: dict[str, Signature], symbol: str, declaration: str, fault: str
) -> None:
    database.psql(f"CREATE FUNCTION wrong {declaration} LANGUAGE c AS '$libdir/hll', '{symbol}'")
    assert [re.sub(r"^wrong\(.*\): ", "", text) for text in faults(database, signatures)] == [fault]
