// The reliable queue pattern on plain ioredis: a job stays in a second list until it is done.
const job = require("./job.js");

function unlessAborted(error) {
  if (error.name !== "AbortError") {
    throw error;
  }
}

async function work(name) {
  const client = job.connect();
  for (;;) {
    // A hand-out that was lost with the connection is still in this worker's list.
    const number =
      (await client.lindex(name, 0)) ?? (await client.blmove("waiting", name, "RIGHT", "LEFT", 1));
    if (number !== null) {
      await job.run(Number(number));
      // ioredis gives up a transaction that the restart left half answered. The job then runs again.
      await client.multi().lrem(name, 1, number).incr("finished").exec().catch(unlessAborted);
    }
  }
}

const producer = job.connect();
for (const name of ["first", "second", "third"]) {
  work(name);
}
for (let number = 0; number < job.COUNT; number++) {
  producer.lpush("waiting", number);
}
