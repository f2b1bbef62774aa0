"""Our catalog and library hold all that postgresql-hll's do. tests/sql/catalog.sql pins ours."""

from collections import Counter

from runner import Connection, Database, Tree
from runner.process import run
from support import catalog
from support.peer import outcome

# They change plans, but no answer.
FOR_THE_PLANNER = {"procost", "prosupport", "aggtransspace", "aggmtransspace"}
MOVING_FORM = {"aggmtransfn", "aggminvtransfn", "aggmfinalfn", "aggmtranstype"}


def test_every_object_of_postgresql_hll_is_here_with_the_same_definition(
    database: Database, peer_database: Database
) -> None:
    theirs, ours = catalog.snapshot(peer_database), catalog.snapshot(database)
    assert Counter(name.split()[0] for name in theirs) == {
        "extension": 1, "type": 4, "function": 60, "operator": 8, "cast": 4
    }  # fmt: skip
    assert theirs.keys() - ours.keys() == set()

    ignored = {"comment", "depends on", *FOR_THE_PLANNER, *MOVING_FORM}
    changes = {
        key: new for key, new in catalog.changes(theirs, ours).items() if key[1] not in ignored
    }
    assert changes == {
        ("extension hll", "extversion"): catalog.CURRENT,
        ("extension hll", "extrelocatable"): True,
        ("type hll_hashval", "typreceive"): "hll_hashval_recv",
        ("type hll_hashval", "typsend"): "hll_hashval_send",
        ("cast from bytea to hll", "castmethod"): "f",
        ("cast from bytea to hll", "castfunc"): "function hll_from_bytea(bytea)",
        ("operator =(hll,hll)", "oprcanhash"): True,
        ("operator =(hll_hashval,hll_hashval)", "oprcanhash"): True,
        ("function hll_cardinality(hll)", "prosrc"): "hll_estimate",
        ("function hll_union(hll,hll)", "prosrc"): "hll_union_nullable",
        ("function hll_union(hll,hll)", "proisstrict"): False,
        ("function hll_card_unpacked(internal)", "prosrc"): "hll_estimate_unpacked",
        ("function hll_floor_card_unpacked(internal)", "prosrc"): "hll_floor_estimate_unpacked",
        ("function hll_ceil_card_unpacked(internal)", "prosrc"): "hll_ceil_estimate_unpacked",
        ("function hll_set_defaults(integer,integer,bigint,integer)", "provolatile"): "v",
        ("function hll_set_max_sparse(integer)", "provolatile"): "v",
        ("function hll_set_output_version(integer)", "provolatile"): "v",
    }


def test_the_library_exports_the_53_symbols_of_postgresql_hll(
    tree: Tree, peer_db: Connection
) -> None:
    symbols = outcome(
        peer_db, "SELECT array_agg(DISTINCT prosrc) FROM pg_proc WHERE probin ~ 'hll'"
    )
    exported = run("nm", "--dynamic", "--defined-only", "--just-symbols", tree.lib_dir / "hll.so")
    assert len(symbols) == 53
    needed = {prefix + symbol for symbol in symbols for prefix in ("", "pg_finfo_")}
    assert needed - set(exported.stdout.split()) == set()
