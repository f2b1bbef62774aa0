"""Runs many queries of one seed on a server of their own, and sums up what they showed."""

import itertools
import re
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field

from runner import Database, RunnerError, Tree
from runner.memcheck import Memcheck
from support.backend import MIB

from . import families, grammar, joins, tables
from .draft import Query
from .judge import Verdict, judge
from .session import ConnectionLostError, Session, opening, statements

_SETTINGS = {
    "autovacuum": False,
    "jit": False,
    "jit_inline_above_cost": -1,
    "jit_optimize_above_cost": -1,
    "log_min_error_statement": "panic",
}


def script(query: Query) -> str:
    prepare, steps = statements(query)
    return "\n".join(filter(None, [opening(query), prepare, ";\n".join(steps)])) + ";"


@dataclass(frozen=True)
class Failure:
    seed: int
    version: int
    query: Query
    kind: str
    details: str

    def __str__(self) -> str:
        query = self.query
        return (
            f"-- {self.kind}: seed {self.seed}, query {query.number} ({query.family})\n"
            f"-- scripts/python -m tests.scan.generator --pg {self.version} --seed {self.seed}"
            f" --only {query.number}\n{script(query)}\n{self.details}\n"
        )


@dataclass
class Report:
    version: int
    failures: list[Failure] = field(default_factory=list)
    # By family: all queries, those with the node, those that raised an error, and their time.
    queries: Counter[str] = field(default_factory=Counter)
    fused: Counter[str] = field(default_factory=Counter)
    raised: Counter[str] = field(default_factory=Counter)
    seconds: Counter[str] = field(default_factory=Counter)
    # How many queries had the node under each of `CIRCUMSTANCES`.
    circumstances: Counter[str] = field(default_factory=Counter)
    # Those of `SIGNS` that were seen.
    signs: set[str] = field(default_factory=set)
    # The pairs of a kind of node and a position that were seen in a plan.
    nodes: set[tuple[str, str]] = field(default_factory=set)

    def share(self, family: str) -> float:
        return self.fused[family] / self.queries[family]

    def missing_nodes(self) -> set[tuple[str, str]]:
        names = [kind.name for kind in grammar.kinds(self.version)]
        # From 18, the planner makes no hash table for a list within a key.
        impossible = {("hashed ScalarArrayOpExpr", "key")} if self.version >= 18 else set()
        return set(itertools.product(names, grammar.POSITIONS)) - impossible - self.nodes

    def __str__(self) -> str:
        lines = [f"{'family':18} queries  with the node  raised  ms each"]
        lines += [
            f"{name:18} {count:7} {self.share(name):14.0%} {self.raised[name] / count:7.0%}"
            f" {1000 * self.seconds[name] / count:8.0f}"
            for name, count in sorted(self.queries.items())
        ]
        missing = sorted(self.missing_nodes())
        kinds = dict(Counter(failure.kind for failure in self.failures))
        return "\n".join(
            [
                *lines,
                f"With the node: {dict(sorted(self.circumstances.items()))}",
                f"Not seen: {sorted(SIGNS - self.signs)}",
                f"Nodes not seen in a position: {len(missing)} {missing[:5]}",
                f"{self.queries.total()} queries, {len(self.failures)} failures {kinds or ''}",
            ]
        )


CIRCUMSTANCES: dict[str, Callable[[Query, Verdict], object]] = {
    "parallel": lambda _, verdict: "Parallel Custom Scan" in verdict.plan,
    "partitions": lambda _, verdict: "Append" in verdict.plan,
    "rescanned": lambda _, verdict: "Nested Loop" in verdict.plan,
    "generic": lambda query, _: query.settings.get("plan_cache_mode") == "force_generic_plan",
    "JIT": lambda query, _: "jit" in query.settings,
    "row security": lambda query, _: "role" in query.settings,
    "error": lambda _, verdict: verdict.expected[0].sqlstate,
}

# What only a run of the plan can show: which queries to look at, which plan, and what to look for.
_SIGNS: dict[str, tuple[Callable[[Query, Verdict], object], bool, str]] = {
    "workers": (CIRCUMSTANCES["parallel"], True, "Workers Launched: [1-9]"),
    "spilled": (
        lambda _, verdict: verdict.fused and len(verdict.expected[0].rows) > 200,
        True,
        "temp (read|written)",
    ),
    "exact bitmap": (lambda query, _: query.family == "ranges", False, "Heap Blocks: exact"),
    "lossy bitmap": (lambda query, _: " sparse " in query.sql, False, "Heap Blocks: .*lossy"),
}
SIGNS = set(_SIGNS)


@dataclass
class Campaign:
    seed: int
    database: Database
    tables: dict[str, tables.Table]
    memcheck: Memcheck | None
    # The seconds after which a statement counts as hung.
    patience: int

    @property
    def version(self) -> int:
        return self.database.server.tree.postgres.major

    def query(self, number: int) -> Query:
        return families.generate(self.seed, number, self.version, self.tables)

    def first(self, count: int, wanted: Collection[str] = families.FAMILIES) -> Iterator[Query]:
        """The first so many queries of those families."""
        numbers = (n for n in itertools.count() if families.family_of(n) in wanted)
        return map(self.query, itertools.islice(numbers, count))

    def run(
        self, queries: Iterable[Query], tell: Callable[[Failure], None] = lambda _: None
    ) -> Report:
        return self._run(queries, Report(self.version), tell)

    def run_thoroughly(self, count: int) -> Report:
        """Runs the first so many queries, and then later ones that may show what those did not.

        The planner sometimes folds away the very thing that a query was written for.
        """
        report = self.run(self.first(count))

        def later() -> Iterator[Query]:
            for query in map(self.query, range(count, count + 5000)):
                missing, unseen = report.missing_nodes(), SIGNS - report.signs
                if not missing and not unseen:
                    return
                if query.nodes & missing or (unseen and query.family in ("ranges", "memory")):
                    yield query

        return self._run(later(), report, lambda _: None)

    def _run(
        self, queries: Iterable[Query], report: Report, tell: Callable[[Failure], None]
    ) -> Report:
        with closing(Session(self.database, self.patience)) as session:
            for query in queries:
                start = time.monotonic()
                report.queries[query.family] += 1
                for kind, details in self._faults(session, query, report):
                    report.failures.append(Failure(self.seed, self.version, query, kind, details))
                    tell(report.failures[-1])
                report.seconds[query.family] += time.monotonic() - start
        return report

    def _faults(self, session: Session, query: Query, report: Report) -> Iterator[tuple[str, str]]:
        try:
            # An earlier peak would hide a lower one. Under Valgrind the sizes are its own.
            weigh = not self.memcheck
            if weigh and (query.family == "memory" or session.growth() > 12 * MIB):
                session.renew()
            verdict = judge(session, query, weigh)
            self._record(session, query, verdict, report)
        except ConnectionLostError as error:
            session.renew()
            yield "crash", "\n".join([str(error), *self.database.server.crashes()[-1:]])
        else:
            if verdict.fault:
                yield verdict.fault[0], f"{verdict.fault[1]}\n{verdict.plan[:1500]}"
            for outcome in verdict.expected:
                if outcome.sqlstate and outcome.sqlstate not in query.raises:
                    yield "unintended error", f"off: {outcome.sqlstate} {outcome.message}"
        if self.memcheck and (errors := self.memcheck.new_errors()):
            yield "Valgrind", "".join(errors[:3])

    def _record(self, session: Session, query: Query, verdict: Verdict, report: Report) -> None:
        failed = bool(verdict.expected[0].sqlstate)
        report.raised[query.family] += failed
        if verdict.fused:
            report.fused[query.family] += 1
            report.circumstances.update(
                n for n, holds in CIRCUMSTANCES.items() if holds(query, verdict)
            )
        if failed or verdict.fault:
            return
        for sign, (likely, fused, pattern) in _SIGNS.items():
            if sign not in report.signs and likely(query, verdict):
                with session.transaction(query):
                    if re.search(pattern, session.explain(query, fused, "ANALYZE, BUFFERS")):
                        report.signs.add(sign)
        if unseen := query.nodes - report.nodes:
            with session.transaction(query):
                tree = session.plan_tree(query)
            kept = {kind.name for kind in grammar.KINDS if re.search(kind.pattern, tree)}
            report.nodes |= {(kind, position) for kind, position in unseen if kind in kept}


@contextmanager
def campaign(tree: Tree, seed: int, valgrind: bool = False) -> Iterator[Campaign]:
    server = tree.server(settings=_SETTINGS)
    try:
        generated = tables.generate(seed)
        database = server.create_database()
        database.psql(f"{tables.script(generated)} {joins.TABLES}")
        memcheck = Memcheck(server.directory) if valgrind else None
        if memcheck:
            memcheck.watch(server)
            server.restart()
        yield Campaign(seed, database, generated, memcheck, patience=3600 if valgrind else 120)
    finally:
        # It complains of crashes, and each has been reported with its query.
        with suppress(RunnerError):
            server.close()
