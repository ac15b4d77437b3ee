// Adds jobs for some seconds while a worker runs them, and exits with 1 unless every added one has run.
import { createRequire } from "node:module";
import { setTimeout as sleep } from "node:timers/promises";

const { Queue, QueueEvents, Worker } = createRequire(`${process.cwd()}/`)("bullmq");
const [port, seconds] = process.argv.slice(2).map(Number);
const connection = { host: "127.0.0.1", port, maxRetriesPerRequest: null };
const [added, done] = [[], new Set()];

const queue = new Queue("jobs", { connection });
// The default, `$`, would skip the events of a reconnection that comes before the first one, with any server.
const events = new QueueEvents("jobs", { connection, lastEventId: "0-0" });
const work = async (job) => done.add(job.data.number) && job.data.number * 2;
const worker = new Worker("jobs", work, { connection, concurrency: 4, lockDuration: 1000, stalledInterval: 1000, maxStalledCount: 9 });
[queue, events, worker].forEach((part) => part.on("error", () => {}));
await events.waitUntilReady();

const first = await queue.add("job", { number: -21 }, { delay: 100 });
if ((await first.waitUntilFinished(events, 30_000)) !== -42) throw new Error("the result did not come back");
for (let number = 0, end = Date.now() + seconds * 1000; Date.now() < end; number++) {
  const options = [{}, { priority: 2 }, { delay: 20 }, { removeOnComplete: true }][number % 4];
  await queue.add("job", { number }, options).then(() => added.push(number), () => sleep(10));
  await sleep(2);
}
const lost = () => added.filter((number) => !done.has(number));
for (let tries = 0; lost().length > 0 && tries < 300; tries++) await sleep(100);
console.log(`${added.length} jobs, ${lost().length} lost`);
process.exit(added.length > 0 && lost().length === 0 ? 0 : 1);
