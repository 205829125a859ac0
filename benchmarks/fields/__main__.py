from benchmarks.harness import run_parts

run_parts("benchmarks.fields", ["accuracy", "intervals", "scale"])
