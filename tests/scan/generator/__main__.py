"""Compares generated queries with hll.fused_scan on and off."""

import argparse
import shutil
import sys
from pathlib import Path

from runner import ROOT, Postgres, RunnerError, Tree

# pytest does this for the tests.
sys.path.append(str(ROOT / "tests"))

from .campaign import campaign, script
from .families import FAMILIES


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests.scan.generator", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1)
    add("--count", type=int, default=1000, help="how many queries to run")
    add("--families", nargs="+", choices=FAMILIES, default=FAMILIES, metavar="FAMILY")
    add("--only", type=int, nargs="+", metavar="NUMBER", help="print and run just these queries")
    add("--pg", type=int, metavar="MAJOR", help="run this version of PostgreSQL")
    add("--library", type=Path, help="run this file in place of the built hll.so")
    add("--valgrind", action="store_true", help="run the server under Valgrind's memcheck")
    add("--psql", action="store_true", help="open psql on the seed's tables, and run nothing")
    parser.epilog = f"The families: {', '.join(FAMILIES)}."
    args = parser.parse_args()

    tree = Tree.ours(args.pg and Postgres.of_major(args.pg))
    if args.library:
        shutil.copyfile(args.library, tree.lib_dir / "hll.so")
    with campaign(tree, args.seed, args.valgrind) as running:
        chosen = [running.query(number) for number in args.only or []]
        for query in chosen:
            print(script(query), end="\n\n", flush=True)
        if args.psql:
            return running.database.interact()
        queries = chosen or running.first(args.count, args.families)
        report = running.run(queries, lambda failure: print(failure, flush=True))
    print(report)
    return bool(report.failures)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except RunnerError as error:
        sys.exit(str(error))
