from benchmarks.harness import run_parts

run_parts("benchmarks.pipelines", ["late", "incidents", "false_holds"])
