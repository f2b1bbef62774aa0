"""psql on a throwaway server: scripts/python -m runner [--peer] [psql's arguments]."""

import argparse
import sys

from . import Postgres, RunnerError, Tree


def main() -> int:
    parser = argparse.ArgumentParser(prog="runner", description=__doc__, allow_abbrev=False)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--peer", action="store_true", help="run postgresql-hll instead")
    which.add_argument("--pg", metavar="VERSION", help="run this version of PostgreSQL")
    parser.add_argument("--log", action="store_true", help="print the server's log at the end")
    args, psql_args = parser.parse_known_args()

    tree = Tree.peer() if args.peer else Tree.ours(args.pg and Postgres.of_version(args.pg))
    with tree.server() as server:
        status = server.create_database("hll").interact(*psql_args)
        if args.log:
            print(server.log(), file=sys.stderr)
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except RunnerError as error:
        sys.exit(str(error))
