// The ledger on disk: its format, and its lock among processes that race, stall and are killed.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { StateError } from "cordp";
import { Directory } from "../src/node.js";
import { DAY, PLAN, projectFile, Server, START, temporary, VECTOR } from "./support.js";

/** Runs a script that has Device and Directory, and these `options`. */
function run(t, options, script) {
  const module = JSON.stringify(new URL("../src/node.js", import.meta.url));
  const start = `import { Device, Directory } from ${module}; const options = ${JSON.stringify(options)};`;
  const child = spawn(process.execPath, ["--input-type=module", "-e", start + script], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  t.after(() => child.kill("SIGKILL"));
  return { child, ended: once(child, "exit") };
}

test("the spend and the upload are synced, in private files, before the upload leaves", async (t) => {
  const server = await Server.start(t);
  const handle = await open(temporary(t));
  const [prototype, synced] = [Object.getPrototypeOf(handle), []];
  const { sync } = prototype;
  await handle.close();
  t.mock.method(prototype, "sync", async function () {
    await sync.call(this);
    synced.push((await this.stat()).isDirectory() ? "directory" : "file");
  });
  let seen;
  server.answer = (response) => {
    seen = { synced: synced.slice(-2), ...server.ledger };
    response.end('{"status": "stored"}');
  };
  await server.device().submit(VECTOR);
  assert.deepEqual(seen.synced, ["file", "directory"]);
  assert.equal(seen.sessions[0].lastRound, 1);
  assert.equal(seen.queue[0].data, server.uploads[0].toString("base64"));
  assert.deepEqual(readdirSync(server.state), ["device-ledger.json"]);
  assert.deepEqual(
    [server.state, server.ledgerPath].map((it) => statSync(it).mode & 0o777),
    [0o700, 0o600],
  );
});

test("with no storage, nothing is sent", async (t) => {
  const server = await Server.start(t);
  writeFileSync(server.state, "a file");
  await assert.rejects(server.device().submit(VECTOR), StateError);
  assert.deepEqual(server.requests, []);
});

test("a ledger that is damaged or newer is refused, and left as it is", async (t) => {
  const server = await Server.start(t);
  await server.device().submit(VECTOR);
  const whole = readFileSync(server.ledgerPath, "utf8");
  for (const [text, message] of [
    ...["", "null", "{}", whole.slice(0, -9)].map((text) => [text, /is damaged/]),
    [whole.replace('"lastRound":1', '"lastRound":0'), /is damaged/],
    [whole.replace('"version":1', '"version":2'), /version 2; upgrade/],
  ]) {
    writeFileSync(server.ledgerPath, text);
    await assert.rejects(server.device().submit(VECTOR), { name: "StateError", message });
    await assert.rejects(server.device().flush(), { name: "StateError", message });
    assert.equal(readFileSync(server.ledgerPath, "utf8"), text);
  }
  assert.equal(server.requests.length, 2);
});

test("the sample of version 1 keeps its spend, its upload and its queued record", async (t) => {
  const sample = projectFile("tests/formats/device-ledger-1.json");
  const server = await Server.start(t, { sessionId: Buffer.alloc(16, 7) });
  const { fetch } = globalThis;
  const url = "https://telemetry.example/app"; // its queue is for this address
  t.mock.method(globalThis, "fetch", (to, init) => fetch(to.replace(url, server.url), init));
  mkdirSync(server.state);
  writeFileSync(server.ledgerPath, sample);
  server.goTo(3);
  assert.deepEqual(
    (await server.device({ url }).flush()).map(({ status }) => status),
    ["stored", "stored"],
  );
  assert.deepEqual(server.rounds, [2, 3]);
  assert.equal(server.uploads[0].toString("base64"), JSON.parse(sample).ledger.queue[0].data);
  assert.equal(server.ledger.sessions[0].roundsSpent, 3);
  server.setClock(1);
  assert.equal((await server.device({ url }).submit(VECTOR)).status, "already");
});

test("of many calls at once, one is stored", async (t) => {
  const server = await Server.start(t);
  const receipts = await Promise.all(
    Array.from({ length: 6 }, () => server.device().submit(VECTOR)),
  );
  assert.deepEqual(receipts.map(({ status }) => status).sort(), [
    ...Array(5).fill("already"),
    "stored",
  ]);
  assert.equal(new Set(server.uploads.map((body) => body.toString("hex"))).size, 1);
});

test("processes that race and are killed never make two uploads for a round", async (t) => {
  const rounds = 24;
  const plan = { ...PLAN, rounds, own_variance: 50 };
  const server = await Server.start(t, { plan, open: [[1, rounds]] });
  server.periods.late_ms = 1000 * DAY;
  // Each goes through the days, from the one that was last heard of.
  const script = (first) => `
    for (let day = ${first}; day <= ${rounds}; day++) {
      Date.now = () => ${START} + (day - 0.5) * ${DAY};
      await new Device(options).submit([day, 0, 0, 0, 0, 0]);
    }`;
  const start = () => run(t, server.options(), script(Math.max(1, ...server.rounds)));
  const workers = [start(), start()];
  let kills = 0;
  const { answer } = server;
  server.answer = async (response) => {
    const round = server.rounds.at(-1);
    if (round < 3 * kills + 1 || kills === 6) return answer(response);
    const kill = kills++;
    if (kill % 3) answer(response); // or else it dies in mid-upload
    await sleep(4 * kill);
    workers[kill % 2].child.kill("SIGKILL");
    workers[kill % 2] = start();
    if (!(kill % 3)) response.socket?.destroy();
  };
  while (workers.some(({ child }) => child.exitCode === null)) await sleep(20);
  assert.deepEqual(
    workers.map(({ child }) => child.exitCode),
    [0, 0],
  );
  assert.equal(kills, 6);
  const bodies = new Set(server.uploads.map((body) => body.toString("hex")));
  assert.deepEqual([new Set(server.rounds).size, bodies.size], [rounds, rounds]);
  assert.equal(server.ledger.sessions[0].roundsSpent, rounds);
});

test("processes lose none of each other's changes", async (t) => {
  const state = temporary(t);
  const script = `for (let count = 0; count < 40; count++) {
    await new Directory(options).replace(async (text = "0") => String(Number(text) + 1));
  }`;
  await Promise.all([1, 2, 3].map(() => run(t, state, script).ended));
  assert.equal(readFileSync(join(state, "device-ledger.json"), "utf8"), "120");
});

test("a process that is killed with the lock does not keep it", async (t) => {
  const server = await Server.start(t);
  const script = `await new Directory(options).replace(() => process.kill(process.pid, "SIGKILL"));`;
  await run(t, server.state, script).ended;
  assert.match(readdirSync(server.state).join(), /\.lock$/);
  await new Directory(server.state, Infinity).replace(async () => "taken");
  assert.deepEqual(readdirSync(server.state), ["device-ledger.json"]);
});

test("a holder that stalls loses the lock, and its change with it", async (t) => {
  const state = temporary(t);
  const read = [];
  await new Directory(state).replace(async (text) => {
    read.push(text);
    if (read.length === 1) await new Directory(state, 10).replace(async () => "other");
    return `${text}, stalled`;
  });
  assert.deepEqual(read, [undefined, "other"]);
  assert.equal(readFileSync(join(state, "device-ledger.json"), "utf8"), "other, stalled");
});

test("terms that nobody has signed keep no raw record beyond its period", async (t) => {
  const server = await Server.start(t);
  await server.device().submit(VECTOR);
  server.goTo(2);
  server.isDown = true;
  await server.device().submit(VECTOR);
  const unsigned = { sessionId: Buffer.alloc(16), periods: undefined, open: [] };
  Object.assign(server, { isDown: false, ...unsigned });
  assert.deepEqual(await server.device().flush(), [{ round: null, status: "queued" }]);
  server.setClock(6);
  assert.deepEqual(await server.device().flush(), [{ round: null, status: "late" }]);
  assert.deepEqual(server.ledger.queue, []);
});

test("nor one that is made while the server gives such terms", async (t) => {
  const server = await Server.start(t);
  await server.device().submit(VECTOR);
  server.goTo(2);
  Object.assign(server, { sessionId: Buffer.alloc(16), periods: undefined, open: [] });
  assert.equal((await server.device().submit(VECTOR)).status, "queued");
  server.setClock(5);
  assert.deepEqual(await server.device().flush(), [{ round: null, status: "queued" }]);
  server.setClock(6);
  assert.deepEqual(await server.device().flush(), [{ round: null, status: "late" }]);
});
