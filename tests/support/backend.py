"""The process behind a connection, as Linux sees it.

Tests judge a backend by its CPU time and not by the clock, so a busy machine does not fail them.
"""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from runner import Connection
from runner.memcheck import scaled
from runner.process import run, server_account

MIB = 1 << 20


def wait_until(done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + scaled(60)
    while not done():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Backend:
    def __init__(self, connection: Connection) -> None:
        self.pid = connection.info.backend_pid
        self._proc = Path(f"/proc/{self.pid}")

    def cpu_seconds(self) -> float:
        """In user mode. What the kernel takes to supply pages depends on the whole machine."""
        ticks = (self._proc / "stat").read_text().rpartition(")")[2].split()[11]
        return int(ticks) / os.sysconf("SC_CLK_TCK")

    def memory(self, field: str) -> int:
        """In bytes: `VmPeak` is the most that it ever mapped, and `VmSize` what it maps now."""
        return 1024 * int(re.findall(rf"{field}:\s*(\d+)", (self._proc / "status").read_text())[0])

    @contextmanager
    def headroom(self, size: int) -> Iterator[None]:
        """Meanwhile, it can map only this many more bytes."""
        self._limit(self.memory("VmSize") + size)
        yield
        self._limit("unlimited")

    def _limit(self, size: int | str) -> None:
        run("prlimit", f"--pid={self.pid}", f"--as={size}:", **server_account())
