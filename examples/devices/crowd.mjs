// Made-up devices, each of which reports once in every period: node crowd.mjs URL COUNT SECONDS
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Device } from "cordp";

const AT_ONCE = 20;

const [url, count, seconds] = process.argv.slice(2);
const study = readFileSync("study.toml", "utf8");
const trustees = readFileSync("trustees.txt", "utf8");
const devices = Array.from(
  { length: Number(count) },
  (_, number) => new Device({ url, trustees, study, maxEpsilon: 8, state: `crowd/${number}` }),
);

function madeUp(darkShare) {
  return { theme: Math.random() < darkShare ? "dark" : "light", width: 400 + 1600 * Math.random() };
}

const periodMs = 1000 * seconds;
// A dark theme catches on, so that the report has a trend to show.
for (let darkShare = 0.2; ; darkShare += 0.05) {
  const ends = (Math.floor(Date.now() / periodMs) + 1) * periodMs;
  for (let first = 0; first < devices.length && Date.now() < ends; first += AT_ONCE) {
    const some = devices.slice(first, first + AT_ONCE);
    await Promise.all(some.map((device) => device.submit(madeUp(darkShare))));
  }
  await sleep(Math.max(0, ends - Date.now()));
}
