// Queues the jobs with BullMQ, and works them off, eight at a time, until it is killed.
const { Queue, Worker } = require("bullmq");
const job = require("./job.js");

async function main() {
  const queue = new Queue("jobs", { connection: job.connect() }).on("error", () => {});
  for (let number = 0; number < job.COUNT; number++) {
    await queue.add("job", { number }, { attempts: 5 });
  }
  // A job whose hand-out was lost with the connection comes back as stalled.
  const recovery = { lockDuration: 3000, stalledInterval: 1000, maxStalledCount: 10 };
  const options = { connection: job.connect(), concurrency: 8, ...recovery };
  new Worker("jobs", ({ data }) => job.run(data.number), options).on("error", () => {});
}

main();
