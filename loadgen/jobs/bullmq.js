// One process of the `bullmq` cases. src/jobs.rs says what it must do.
const { once } = require("node:events");
const { Queue, Worker } = require("bullmq");
const { Redis } = require("ioredis");

const { JOBS_COUNT, JOBS_PREFIX, JOBS_ROLE, REDIS_URL } = process.env;
const connection = new Redis(REDIS_URL, { maxRetriesPerRequest: null });
const options = { connection, prefix: JOBS_PREFIX };

async function produce() {
  const queue = new Queue("jobs", options);
  await queue.waitUntilReady();
  console.log("ready");
  await once(process.stdin, "data");
  for (let number = 0; number < Number(JOBS_COUNT); number++) {
    await queue.add("job", { number });
  }
}

async function work() {
  const run = ({ data }) => connection.sadd("done", data.number);
  await new Worker("jobs", run, { ...options, concurrency: 10 }).waitUntilReady();
  console.log("ready");
}

if (JOBS_ROLE === "produce") {
  produce();
} else {
  work();
}
