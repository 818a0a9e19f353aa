"""Queues the jobs with RQ, and works them off until it is killed."""

import job
from rq import Queue, SimpleWorker

queue = Queue(connection=job.client)
for number in range(job.COUNT):
    queue.enqueue(job.run, number)
SimpleWorker([queue], connection=job.client).work(logging_level="ERROR")
