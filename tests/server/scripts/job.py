"""The job that the Python queues run."""

import os
import sys

import redis

COUNT = 1000
PORT = int(sys.argv[1])
client = redis.Redis(host="127.0.0.1", port=PORT)
restart_due = [True]


def run(number: int) -> None:
    if number == COUNT // 2 and restart_due:
        restart_due.clear()
        # Celery redirects sys.stdout.
        os.write(1, b"halfway\n")
        os.read(0, 1)
    client.sadd("done", number)
