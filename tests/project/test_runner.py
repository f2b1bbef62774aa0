"""The runner keeps its promises: it leaves nothing behind, and its checks can fail."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from runner import ROOT, Database, RunnerError, Server, Tree, manual

START_A_SERVER = """
import time
from runner import Tree
print(Tree().server().data_dir, flush=True)
time.sleep(120)
"""


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_nothing_outlives_an_interrupted_run(ending: signal.Signals) -> None:
    with subprocess.Popen(
        [sys.executable, "-c", START_A_SERVER],
        cwd=ROOT / "scripts",
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        # A shell's background jobs ignore SIGINT, and so would their children.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        data_dir = Path(child.stdout.readline().strip())
        postmaster = (data_dir / "postmaster.pid").read_text().partition("\n")[0]
        child.send_signal(ending)
    leftovers = [data_dir.parents[1], Path(f"/proc/{postmaster}/exe")]
    deadline = time.monotonic() + 30
    while any(map(os.path.exists, leftovers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(os.path.exists, leftovers))


def test_a_server_has_no_tcp_socket(server: Server) -> None:
    assert server.database().psql("SHOW listen_addresses") == ""


def test_a_crash_is_reported_unless_the_test_asked_for_it(tree: Tree) -> None:
    server = tree.server()
    with server.database().connect() as db:
        server.kill_backend(db.info.backend_pid)
    assert server.crashes() == []

    with server.database().connect() as db:
        os.kill(db.info.backend_pid, signal.SIGKILL)
        deadline = time.monotonic() + 30
        while not server.crashes() and time.monotonic() < deadline:
            time.sleep(0.05)
    with pytest.raises(RunnerError, match="a backend crashed"):
        server.close()


def test_the_memory_limit_binds(tree: Tree) -> None:
    allocate = "SELECT length(repeat('x', 900 * 1024 * 1024 + pg_backend_pid() % 2))"
    with (
        tree.server(memory_limit=1 << 29) as server,
        pytest.raises(RunnerError, match="out of memory"),
    ):
        server.database().psql(allocate)


@pytest.mark.parametrize(
    ("markdown", "fault"),
    [
        ("```sql\nSELECT 1 / 0;\n```\n", "division by zero"),
        ("```sql\nSELECT 1 AS a\n```\n", "semicolon"),
        ("```sql\nSELECT 1 AS a;\n```\n\n```text\n a\n---\n 2\n(1 row)\n```\n", "but prints"),
        ("1. Step\n\n   ```sql\n   SELECT nonsense;\n   ```\n", "nonsense"),
        (
            "## A\n<!-- run by `tests/a.py::test_a` -->\n### B\n```sql\nSELECT 1 / 0;\n```\n"
            "## C\n```sql\nSELECT nonsense;\n```\n",
            r"\Aline 8 failed",
        ),
        ("As run by `tests/a.py::test_a`.\n```sql\nSELECT 1 / 0;\n```\n", "division by zero"),
    ],
)
def test_a_wrong_example_fails(
    database: Database, tmp_path: Path, markdown: str, fault: str
) -> None:
    page = tmp_path / "page.md"
    page.write_text(markdown)
    with pytest.raises(AssertionError, match=fault):
        manual.check(database, [example for example in manual.examples(page) if not example.test])
