// The job that the Node.js queues run.
const { once } = require("node:events");
const { Redis } = require("ioredis");

const COUNT = 1000;
let isRestartDue = true;

function connect() {
  const client = new Redis({
    host: "127.0.0.1",
    port: Number(process.argv[2]),
    maxRetriesPerRequest: null,
  });
  // The restart breaks the connection, and ioredis makes a new one.
  return client.on("error", () => {});
}

const client = connect();

async function run(number) {
  if (number === COUNT / 2 && isRestartDue) {
    isRestartDue = false;
    console.log("halfway");
    await once(process.stdin, "data");
  }
  await client.sadd("done", number);
}

module.exports = { COUNT, connect, run };
