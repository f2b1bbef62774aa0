"""Compares generated queries with hll.fused_scan on and off."""

import argparse
import shutil
import sys
from pathlib import Path

from runner import Postgres, RunnerError, Tree

from . import work
from .campaign import campaign, script
from .families import FAMILIES


def compare_work(tree: Tree, args: argparse.Namespace) -> int:
    with work.workshop(tree, args.seed) as workshop:
        queries = [workshop.query(number) for number in args.only or range(args.count)]
        for query in queries if args.only else []:
            print(script(query), end="\n\n", flush=True)
        if args.psql:
            return workshop.database.interact()
        slow = 0
        for timing in filter(None, map(workshop.time, queries)):
            is_slow = timing.ratio > work.MOST_RATIO
            slow += is_slow
            print(f"{timing}{', too slow' * is_slow}", flush=True)
    print(f"{len(queries)} queries, {slow} too slow")
    return bool(slow)


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests.scan.generator", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1)
    add("--count", type=int, default=1000, help="how many queries to run")
    add("--families", nargs="+", choices=FAMILIES, default=FAMILIES, metavar="FAMILY")
    add("--only", type=int, nargs="+", metavar="NUMBER", help="print and run just these queries")
    add("--pg", metavar="VERSION", help="run this version of PostgreSQL")
    add("--library", type=Path, help="run this file in place of the built hll.so")
    add("--valgrind", action="store_true", help="run the server under Valgrind's memcheck")
    add("--work", action="store_true", help="compare the times, on large tables")
    add("--psql", action="store_true", help="open psql on the seed's tables, and run nothing")
    parser.epilog = f"The families: {', '.join(FAMILIES)}."
    args = parser.parse_args()

    tree = Tree.ours(args.pg and Postgres.of_version(args.pg))
    if args.library:
        shutil.copyfile(args.library, tree.lib_dir / "hll.so")
    if args.work:
        return compare_work(tree, args)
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
