"""Writes through Sentinel until a failover has happened, then looks for every confirmed write."""

import sys
import time

import redis

sentinel = redis.Sentinel([("127.0.0.1", int(port)) for port in sys.argv[1:]], socket_timeout=5)
primary = sentinel.master_for("shardkeep", password="change-me", socket_timeout=5)
first = sentinel.discover_master("shardkeep")
confirmed, after_failover, number = [], 0, 0
deadline = time.monotonic() + 120

while after_failover < 20:
    assert time.monotonic() < deadline, "there was no failover"
    number += 1
    try:
        pipeline = primary.pipeline(transaction=False)
        pipeline.set(f"key:{number}", number).execute_command("WAIT", 2, 20)
        replicas = pipeline.execute()[1]
        if replicas == 2:
            confirmed.append(number)
        elif replicas == 1 and sentinel.discover_master("shardkeep") != first:
            after_failover += 1
    except redis.RedisError:
        time.sleep(0.05)
    if len(confirmed) == 50 and confirmed[-1] == number:
        print("under load", flush=True)

assert [int(value) for value in primary.mget(f"key:{n}" for n in confirmed)] == confirmed
