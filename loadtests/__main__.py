import shutil
import sys

import psutil

from benchmarks.harness import run_parts

if shutil.which("wrk") is None:
    sys.exit("The load tests need wrk: apt-get install wrk, or brew install wrk")

psutil.cpu_times_percent()
main = ["bidding", "ingestion"]
run_parts("loadtests", [*main, "throughput", "latency", "freshness", "many_models"], usual=main)
stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
print(f"\nOther tenants of the host took {stolen:.0f}% of the CPU time.")
