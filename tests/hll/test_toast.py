"""Sketches that are stored out of line are read whole, or not at all."""

import psycopg
import pytest

from runner import Connection
from support.plans import value


@pytest.mark.parametrize("storage", ["EXTERNAL", "EXTENDED"])
@pytest.mark.parametrize("kind", ["", "TEMPORARY"])
def test_every_length_around_the_chunks_is_read_whole(
    db: Connection, kind: str, storage: str
) -> None:
    # A chunk holds 1,996 bytes. These hashes are small numbers, so they compress where allowed.
    sketches = """SELECT n, hll_add_agg(i::hll_hashval, 14) AS h
                  FROM generate_series(240, 1010) n, generate_series(1, n) i GROUP BY n"""
    db.execute(
        f"""CREATE {kind} TABLE stored (n int, h hll);
            ALTER TABLE stored ALTER h SET STORAGE {storage};
            INSERT INTO stored {sketches}"""
    )
    same = f"""SELECT count(*) FROM stored JOIN ({sketches}) built USING (n)
               WHERE hll_send(stored.h) = built.h::bytea"""
    assert value(db, same) == 771


@pytest.mark.parametrize(
    "damage",
    [
        "DELETE FROM {} WHERE chunk_seq = 0",
        "DELETE FROM {} WHERE chunk_seq = 2",
        "DELETE FROM {} WHERE chunk_seq = 5",
        "DELETE FROM {}",
    ],
)
def test_a_sketch_that_lost_a_toast_chunk_is_an_error(db: Connection, damage: str) -> None:
    db.execute("CREATE TABLE one AS SELECT hll_add_agg(i) AS h FROM generate_series(1, 50000) i")
    assert value(db, "SELECT hll_union_agg(h) = h FROM one GROUP BY h")
    toast = value(db, "SELECT reltoastrelid::regclass::text FROM pg_class WHERE relname = 'one'")
    # PostgreSQL lets no statement change a TOAST table, but it does let one change a plain table.
    relabel = f"UPDATE pg_class SET relkind = %s WHERE oid = '{toast}'::regclass"
    db.execute(relabel, ("r",))
    db.execute(damage.format(toast))
    db.execute(relabel, ("t",))
    db.execute(f"VACUUM {toast}")
    with pytest.raises(psycopg.errors.DataCorrupted, match="chunk"):
        db.execute("SELECT #h FROM one")
