"""An installation of PostgreSQL, and the build of the extension for it."""

import functools
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from .process import run, script

MAJORS = range(13, 19)
# Fixes in minor releases can hide a fault of ours. This is the first 15 that conda-forge installs.
OLDEST_MINOR = "15.1"


@dataclass(frozen=True)
class Postgres:
    pg_config: str

    @classmethod
    def system(cls) -> Self:
        """The one that PG_CONFIG names, or else the one whose pg_config is on the path."""
        return cls(os.environ.get("PG_CONFIG") or "pg_config")

    @classmethod
    def of_version(cls, version: int | str) -> Self:
        """A major such as 18, or a release such as "15.1", fetched if the machine lacks it."""
        if str(cls.system().major) == str(version):
            return cls.system()
        return cls(script("fetch", "postgres", str(version), stderr=None))

    @classmethod
    def selected(cls) -> Self:
        """The version that HLL_PG names, or else the system's."""
        version = os.environ.get("HLL_PG")
        return cls.of_version(version) if version else cls.system()

    @property
    def major(self) -> int:
        return int(re.findall(r"\d+", _ask(self.pg_config, "version"))[0])

    def path(self, name: str) -> Path:
        """A path that pg_config knows, such as `bindir`."""
        return Path(_ask(self.pg_config, name))

    def build(self) -> None:
        """Builds the library, once in a process."""
        _build(self.pg_config)


@functools.cache
def _ask(pg_config: str, name: str) -> str:
    return run(pg_config, f"--{name}").stdout.strip()


@functools.cache
def _build(pg_config: str) -> None:
    script("build", env={"PG_CONFIG": pg_config}, stderr=None)
