"""The PySpark side of the Python path; PythonTasks.scala starts it. It needs nothing but PySpark."""

from __future__ import annotations

import importlib
import json
import os
import sys
import time
from functools import partial


def task(function: dict[str, str] | None, spin: bool, measured: bool, order: str) -> list[int]:
    """Start and finish by the clock that the JVM's nanoTime reads too."""
    delay, planned = map(int, order.split())
    # The warm-up imports the user's module but does not call it.
    own = getattr(importlib.import_module(function["module"]), function["name"]) if function else None
    if delay:
        time.sleep(delay / 1e9)
    start = time.monotonic_ns()
    if own is not None and measured:
        own(planned / 1e9)
    else:
        while (left := start + planned - time.monotonic_ns()) > 0:
            if not spin:
                time.sleep(left / 1e9)
    return [start, time.monotonic_ns()]


def main() -> None:
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)

    from pyspark import RDD, SparkConf, SparkContext
    from pyspark.java_gateway import launch_gateway
    from pyspark.serializers import UTF8Deserializer

    function = json.loads(sys.argv[1]).get("function")
    gateway = launch_gateway()
    player = gateway.entry_point
    java_context = player.context()
    conf = SparkConf(_jvm=gateway.jvm, _jconf=java_context.getConf())
    context = SparkContext(gateway=gateway, jsc=java_context, conf=conf)
    if function:
        context.addPyFile(os.path.abspath(f"{function['module']}.py"))
    answers.write("ready\n")
    for line in sys.stdin:
        spin, measured = (word == "true" for word in line.split())
        orders = RDD(player.input(), context, UTF8Deserializer())
        player.offer(orders.map(partial(task, function, spin, measured))._jrdd)
        answers.write("built\n")


if __name__ == "__main__":
    main()
