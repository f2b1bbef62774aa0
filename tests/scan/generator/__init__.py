"""Generates tables and queries from a seed, and compares `hll.fused_scan` on and off.

    scripts/python -m tests.scan.generator --seed 3 --count 20000
    scripts/python -m tests.scan.generator --seed 3 --only 1234

The seed and the version of PostgreSQL decide the tables. With a query's number they decide the
query and its settings, whatever ran before it.

| Job | Files |
| --- | --- |
| The data | `datatypes`, `tables`, `prelude.sql` |
| The parts of a query | `grammar`, `expressions`, `aggregates`, `buckets`, `conditions`, `sizes` |
| Whole queries | `draft`, `joins`, `families`, `modes` |
| The comparison | `session`, `judge`, `campaign` |
| Buckets on rows that are dense around their edges | `edges` |
| The comparison of times | `large_tables`, `plans`, `work` |
"""
