"""Starts a throwaway server, loads the flights, and gives the tour or a psql prompt."""

import argparse
import sys

from runner import Database, RunnerError, Tree

from . import flights, frequency, screen, tour


def introduce(database: Database) -> None:
    version, server, kernel = database.psql(
        "SELECT extversion, split_part(current_setting('server_version'), ' ', 1), hll_kernel()"
        " FROM pg_extension WHERE extname = 'hll'"
    ).split("|")
    screen.heading(f"hll {version} on PostgreSQL {server}, with the {kernel} kernel")
    screen.text("The server is private, and is removed when this ends.")


def main() -> int:
    parser = argparse.ArgumentParser(prog="demo", description=__doc__)
    parser.add_argument("--psql", action="store_true", help="open a prompt in place of the tour")
    args = parser.parse_args()

    with Tree.ours().server() as server:
        database = server.create_database("demo")
        introduce(database)
        screen.heading("Load the flights")
        flights.load(database)
        tour.roll_up(database)
        if args.psql:
            screen.heading("Your turn")
            screen.text(r"The tables are flights and daily. \dx+ hll lists the functions. Try:")
            screen.code(f"{tour.MONTHLY}\n\n{tour.ROUTES}")
            return database.interact()
        tour.count_aircraft(database)
        tour.intersect(database)
        frequency.count_frequent_aircraft(database)
        tour.rank_routes(database)
        tour.scan(database)
        tour.speed_up(database)
        tour.follow(database)
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except RunnerError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
