"""Queues the jobs with Celery, and works them off until it is killed."""

import job
from celery import Celery

url = f"redis://127.0.0.1:{job.PORT}/0"
app = Celery("jobs", broker=url, backend=url)
app.conf.update(task_acks_late=True, worker_prefetch_multiplier=1)
task = app.task(job.run)

for number in range(job.COUNT):
    task.delay(number)
app.worker_main(
    ["--quiet", "worker", "--pool=solo", "--loglevel=critical", "--without-mingle"]
)
