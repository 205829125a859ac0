from benchmarks.harness import run_parts

# `scale` goes first: memory that another part has freed would hide its growth.
run_parts("benchmarks.fields", ["scale", "accuracy", "intervals"])
