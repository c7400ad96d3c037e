// A device as its user sees it, when the network fails, the clock jumps or the server lies.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { inspect } from "node:util";
import { ConfigError, InputError, PrivacyError, SessionError } from "cordp";
import { MOST_QUEUED } from "../src/queue.js";
import { readStudy } from "../src/study.js";
import { DAY, FILE, HEAD_BYTES, PLAN, refusing, reply, Server, START, VECTOR } from "./support.js";

const receipt = (round, status) => ({ round, status });
const privacy = (message) => ({ name: "PrivacyError", message });
const STUDY = `epsilon = 8
delta = 1e-5
adjacency = "replace"
[columns]
os = { categories = ["linux", "mac"] }
startup_ms = { range = [0, 2000] }
`;
const withStudy = (text = STUDY) => ({ study: readStudy(text).canonical });

test("a period takes one record", async (t) => {
  const server = await Server.start(t);
  assert.deepEqual(await server.device().submit(VECTOR), receipt(1, "stored"));
  assert.deepEqual(await server.device().submit(VECTOR), receipt(1, "already"));
  server.goTo(3);
  assert.deepEqual(await server.device().submit(Float32Array.from(VECTOR)), receipt(3, "stored"));
  assert.deepEqual(server.rounds, [1, 3]);
  assert.deepEqual(server.ledger.queue, []);
  const count = server.requests.length;
  assert.deepEqual(await server.device().flush(), []);
  assert.equal(server.requests.length, count);
});

test("with no periods, the round is the one that is open", async (t) => {
  const server = await Server.start(t, { periods: undefined, open: [] });
  assert.deepEqual(await server.device().submit(VECTOR), receipt(null, "queued"));
  server.open = [[4, 4]];
  assert.deepEqual(await server.device().flush(), [receipt(4, "stored")]);
  assert.deepEqual(await server.device().submit(VECTOR), receipt(4, "already"));
  server.open = [[3, 3]];
  assert.deepEqual(await server.device().submit(VECTOR), receipt(3, "late"));
  assert.deepEqual(server.rounds, [4]);
});

test("nothing in the requests links one upload to another", async (t) => {
  const marks = { "Set-Cookie": "id=7", ETag: '"7"', "Cache-Control": "max-age=9999" };
  const server = await Server.start(t, { announce: (it, terms) => reply(it, 200, terms, marks) });
  const device = server.device();
  await device.submit(VECTOR);
  server.goTo(2);
  await device.submit(VECTOR);
  const seen = server.requests.map(({ method, url, headers }) => ({ method, url, headers }));
  assert.deepEqual(seen.slice(0, 2), seen.slice(2));
  assert.deepEqual(
    seen.slice(0, 2).map(({ url }) => url),
    ["/app/v1/terms", "/app/v1/upload"],
  );
  assert.equal(seen[1].headers["content-type"], undefined);
  const [first, second] = server.uploads.map((body) => body.subarray(HEAD_BYTES - 32, HEAD_BYTES));
  assert.notDeepEqual(first, second);
});

test("records wait raw, go oldest first, and are dropped once their period has closed", async (t) => {
  const server = await Server.start(t);
  await server.device().submit(VECTOR);
  server.isDown = true;
  for (const day of [2, 3, 4]) {
    server.goTo(day);
    const device = server.device();
    assert.deepEqual(await device.submit(VECTOR), receipt(day, "queued"));
    assert.match(device.queuedBecause, /no reply/);
    assert.deepEqual(await device.submit(VECTOR), receipt(day, "already"));
  }
  assert.equal(server.ledger.sessions[0].roundsSpent, 1);
  server.isDown = false;
  server.goTo(6);
  const expected = [receipt(2, "late"), receipt(3, "stored"), receipt(4, "stored")];
  assert.deepEqual(await server.device().flush(), expected);
  assert.deepEqual(server.rounds, [1, 3, 4]);
});

test("a device that has never seen the terms dates its records afterwards", async (t) => {
  const server = await Server.start(t, { isDown: true });
  for (const day of [1, 1, 2]) {
    server.goTo(day);
    assert.deepEqual(await server.device().submit(VECTOR), receipt(null, "queued"));
  }
  server.isDown = false;
  server.goTo(3);
  assert.deepEqual(await server.device().submit(VECTOR), receipt(3, "stored"));
  assert.deepEqual(server.rounds, [1, 2, 3]);
});

test("a closed period's record leaves the disk, with no network and from any address", async (t) => {
  const server = await Server.start(t, { open: [] });
  assert.deepEqual(await server.device().submit(VECTOR), receipt(1, "queued"));
  server.goTo(5);
  await server.device({ url: `${server.url}/other` }).flush();
  assert.deepEqual(server.ledger.queue, []);
});

test("the queue is bounded", async (t) => {
  const server = await Server.start(t, { isDown: true });
  const device = server.device();
  const many = Array.from({ length: MOST_QUEUED + 3 }, () => device.submit(VECTOR));
  const statuses = (await Promise.all(many)).map(({ status }) => status);
  assert.equal(statuses.filter((status) => status === "late").length, 3);
  assert.equal(server.ledger.queue.length, MOST_QUEUED);
});

test("a record goes to no other address, study or trustees, and under no laxer limits", async (t) => {
  const server = await Server.start(t, { isDown: true, ...withStudy() });
  await server.device({ study: STUDY, maxEpsilon: 1 }).submit({ os: "mac" });
  server.isDown = false;
  for (const other of [
    { study: STUDY, url: `${server.url}/other` },
    { study: STUDY.replace("2000", "3000") },
    { study: STUDY, trustees: FILE.replace("gamma", "omega") },
    {},
  ]) {
    assert.deepEqual(await server.device(other).flush(), []);
  }
  await assert.rejects(server.device({ study: STUDY }).flush(), privacy(/above maxEpsilon 1$/));
  assert.deepEqual(server.uploads, []);
});

const NOT_NOW = {
  "a lost reply": (response) => response.socket.destroy(),
  "a portal's page": (response) => reply(response, 200, "<h1>Sign in</h1>"),
  "other JSON": (response) => reply(response, 200, { status: "ok" }),
  "a proxy's refusal": (response) => reply(response, 413, "<h1>Too large</h1>"),
  "a redirect": (response) => reply(response, 307, "", { Location: "/app/marked" }),
  "a reply that is too long": (it) => reply(it, 200, { status: "stored", more: "x".repeat(1e5) }),
  "stored, with an error's status": (response) => reply(response, 500, { status: "stored" }),
  SLOW: refusing(408, "SLOW"),
  NOT_OPEN: refusing(425, "NOT_OPEN"),
  "too many requests": refusing(429, "BUSY"),
  BUSY: refusing(503, "BUSY"),
};

for (const [name, answer] of Object.entries(NOT_NOW)) {
  test(`the same bytes are sent again after ${name}, and later records wait raw`, async (t) => {
    const server = await Server.start(t, { answer });
    assert.deepEqual(await server.device().submit(VECTOR), receipt(1, "queued"));
    server.goTo(2);
    assert.deepEqual(await server.device().submit(VECTOR), receipt(2, "queued"));
    assert.equal(server.ledger.sessions[0].roundsSpent, 1);
    server.answer = new Server().answer;
    server.panel = server.panel.slice(1);
    assert.deepEqual(await server.device().flush(), [receipt(1, "stored"), receipt(2, "stored")]);
    assert.deepEqual(server.rounds, [1, 1, 1, 2]);
    assert.deepEqual(server.uploads.slice(1, 3), [server.uploads[0], server.uploads[0]]);
    assert.ok(server.requests.every(({ url }) => url.includes("/v1/")));
  });
}

test("terms that stall, never end or are not cordp's leave the record queued", async (t) => {
  const server = await Server.start(t);
  const endless = (response) => {
    const more = () => response.write(Buffer.alloc(2 ** 20, " "), (error) => error || more());
    more();
  };
  for (const [announce, timeoutMs, cause] of [
    [() => {}, 50, /none came in 50 ms/],
    [(response) => response.write("{"), 50, /none came in 50 ms/],
    [endless, 600_000, /no reply of cordp's/],
    [(response) => reply(response, 404, "Not found"), 600_000, /app.v1.terms.*404.*check the url/],
    [(response) => reply(response, 502, "Bad gateway"), 600_000, /HTTP 502.*server.*running/],
    [(response) => reply(response, 301, "", { location: "/" }), 600_000, /unexpected redirect/],
  ]) {
    server.announce = announce;
    const device = server.device({ timeoutMs });
    assert.equal((await device.submit(VECTOR)).status, "queued");
    assert.match(device.queuedBecause, cause);
  }
});

test("no refusal makes a device noise a record twice", async (t) => {
  const server = await Server.start(t);
  const refusals = { LATE: 410, FULL: 410, WRONG_SESSION: 409, TOO_LONG: 422, BAD_KEY: 400 };
  for (const [index, [reason, status]] of Object.entries(refusals).entries()) {
    server.goTo(index + 1);
    server.answer = refusing(status, reason);
    const submitted = server.device().submit(VECTOR);
    if (status === 410) assert.deepEqual(await submitted, receipt(index + 1, "late"));
    else
      await assert.rejects(
        submitted,
        (it) => it instanceof SessionError && it.message.includes(reason),
      );
    assert.deepEqual(await server.device().submit(VECTOR), receipt(index + 1, "late"));
  }
  assert.deepEqual(server.rounds, [1, 2, 3, 4, 5]);
});

test("an upload is never sent to another session, nor its record noised again", async (t) => {
  const server = await Server.start(t, { answer: refusing(503, "BUSY") });
  await server.device().submit(VECTOR);
  server.sessionId = randomBytes(16);
  assert.deepEqual(await server.device().flush(), [receipt(1, "late")]);
  assert.equal(server.uploads.length, 1);
});

test("a clock that jumps puts no record in another period, and spends no round twice", async (t) => {
  const server = await Server.start(t);
  server.goTo(2);
  await server.device().submit(VECTOR);
  server.setClock(9);
  assert.deepEqual(await server.device().submit(VECTOR), receipt(9, "queued"));
  server.goTo(3);
  assert.deepEqual(await server.device().submit(VECTOR), receipt(3, "stored"));
  const expected = [
    [2, receipt(2, "already")],
    [1, receipt(1, "late")],
    [-9000, receipt(null, "late")],
    [11, receipt(null, "late")],
  ];
  for (const [day, outcome] of expected) {
    server.setClock(day);
    assert.deepEqual(await server.device().submit(VECTOR), outcome);
  }
  server.goTo(9);
  assert.deepEqual(await server.device().flush(), []);
  assert.deepEqual(server.rounds, [2, 3]);
});

test("a period that the server skips, or holds open, takes no record", async (t) => {
  const server = await Server.start(t, { isDown: true });
  for (const day of [1, 5, 6]) {
    server.goTo(day);
    await server.device().submit(VECTOR);
  }
  Object.assign(server, {
    isDown: false,
    open: [
      [1, 4],
      [6, 10],
    ],
  });
  const expected = [receipt(1, "late"), receipt(5, "late"), receipt(6, "stored")];
  assert.deepEqual(await server.device().flush(), expected);
});

test("a session's plan and periods are pinned, even if the trustees sign others", async (t) => {
  const server = await Server.start(t);
  await server.device().submit(VECTOR);
  server.goTo(2);
  const { plan, periods } = server;
  for (const change of [
    { plan: { ...plan, own_variance: 2 } },
    { periods: { ...periods, start_ms: START - DAY } },
    { periods: undefined, open: [[2, 2]] },
  ]) {
    Object.assign(server, { plan, periods }, change);
    await assert.rejects(server.device().submit(VECTOR), privacy(/have changed/));
  }
  Object.assign(server, { plan, periods });
  assert.deepEqual(await server.device().flush(), []);
  assert.deepEqual(server.rounds, [1]);
});

test("a second address of one session gets no second upload", async (t) => {
  const server = await Server.start(t);
  await server.device().submit(VECTOR);
  const other = server.device({ url: `${server.url}/other` });
  assert.deepEqual(await other.submit(VECTOR), receipt(1, "already"));
});

test("a connection that fails is told by its cause", async (t) => {
  const server = await Server.start(t);
  const device = server.device({ url: server.url.replace("http:", "https:") });
  assert.equal((await device.submit(VECTOR)).status, "queued");
  assert.match(device.queuedBecause, /ERR_SSL_|EPROTO/);
});

test("participations are counted", async (t) => {
  const server = await Server.start(t, { plan: { ...PLAN, max_participations: 2 } });
  for (const day of [1, 4]) {
    server.goTo(day);
    await server.device().submit(VECTOR);
  }
  server.goTo(5);
  await assert.rejects(server.device().submit(VECTOR), privacy(/uploaded in 2 round/));
  assert.deepEqual(server.rounds, [1, 4]);
});

/** How many one-round sessions, each at a new address, a device takes part in before it refuses. */
async function sessionsTaken(server, plans, options) {
  for (const [index, plan] of plans.entries()) {
    Object.assign(server, { sessionId: randomBytes(16), plan: { ...PLAN, rounds: 1, ...plan } });
    const device = server.device({ url: `${server.url}/${index}`, ...options });
    const outcome = await device.submit(VECTOR).catch((error) => error);
    if (outcome.status === "stored") continue;
    assert.ok(outcome instanceof PrivacyError && /overspent/.test(outcome.message), outcome);
    return server.uploads.length;
  }
}

// At δ = 10⁻⁵, ε = 3 is a loss of 0.517, and ε = 8 is one of 2.776.
const THREE = { epsilon: 3 };
const ZEROED = { epsilon: 3, adjacency: "zero-out" };
for (const [name, plans, taken] of [
  ["losses add up", Array(9).fill(THREE), 5],
  ["zero-out alone counts once", Array(9).fill(ZEROED), 5],
  ["zero-out counts four times beside replacement", [ZEROED, THREE, THREE], 2],
  ["all of a session's rounds must fit", [THREE, { rounds: 10 }], 1],
]) {
  test(`one budget covers all sessions: ${name}`, async (t) => {
    const server = await Server.start(t);
    assert.equal(await sessionsTaken(server, plans, { allowAdjacency: "zero-out" }), taken);
  });
}

test("a plan outside the limits is refused, and its record is not kept", async (t) => {
  const server = await Server.start(t);
  for (const [options, plan, cause] of [
    [{ maxEpsilon: 7.9 }, {}, /above maxEpsilon 7.9/],
    [{ maxDelta: 1e-6 }, {}, /above maxDelta/],
    [{ minColluders: 2 }, {}, /below minColluders 2/],
    [{}, { adjacency: "zero-out" }, /allowAdjacency/],
    [{}, { trustees: 4 }, /lists 3 trustees/],
    [{}, { rounds: 11, own_variance: 0.5 }, /too little noise/],
  ]) {
    server.plan = { ...PLAN, ...plan };
    await assert.rejects(server.device(options).submit(VECTOR), privacy(cause));
    assert.deepEqual([server.ledger.queue, server.ledger.sessions], [[], []]);
  }
});

test("terms with anything that a device does not know are refused", async (t) => {
  const server = await Server.start(t);
  const edits = [
    ...[
      { sample_rate: 0.5 },
      { rows: "9" },
      { shuffle: true },
      { clip: "NaN" },
      { dim: "1000001" },
    ].map((change) => (it) => Object.assign(it.terms, { plan: { ...PLAN, ...change } })),
    ...[{ extra: 1 }, { session_id: "AAAA" }, { plan: null }, { periods: [] }, { study: 7 }].map(
      (change) => (it) => Object.assign(it.terms, change),
    ),
    ...[{ first: 0 }, { last: 11 }, { first: 2 }, { trustees: [null] }].map(
      (change) => (it) => Object.assign(it.panels[0], change),
    ),
    (it) => it.panels.push(it.panels[0]),
    (it) => Object.assign(it.panels[0].trustees[0], { signature: "" }),
  ];
  const refuses = (edit, error) => {
    server.announce = (response, document) => {
      edit(document);
      reply(response, 200, document);
    };
    return assert.rejects(server.device().submit(VECTOR), error, String(edit));
  };
  for (const edit of edits) await refuses(edit, PrivacyError);
  await refuses((it) => Object.assign(it, { version: 2 }), /upgrade/);
  await refuses(
    (it) => Object.assign(it.terms, { columns: [{ name: "x", high: 1 }] }),
    /has columns/,
  );
  assert.deepEqual(server.uploads, []);
});

test("the session's study must be the device's own, and the plan must be that study's", async (t) => {
  const server = await Server.start(t);
  const submit = (study = STUDY) => server.device({ study }).submit({ os: "linux" });
  await assert.rejects(submit(), privacy(/runs none/));
  Object.assign(server, withStudy(STUDY.replace("2000", "3000")));
  await assert.rejects(submit(), privacy(/3000.*2000/));
  await assert.rejects(server.device().submit(VECTOR), privacy(/your own copy/));
  Object.assign(server, withStudy());
  for (const change of [{ clip: 0.5 }, { dim: 7 }, { epsilon: 7 }, { adjacency: "zero-out" }]) {
    server.plan = { ...PLAN, ...change };
    await assert.rejects(submit(), privacy(/the study needs/));
  }
  const zeroed = STUDY.replace("replace", "zero-out");
  Object.assign(server, withStudy(zeroed));
  assert.deepEqual(await submit(zeroed), receipt(1, "stored"));
});

test("no value decides whether a record is sent, and none is kept as it was given", async (t) => {
  const server = await Server.start(t, { ...withStudy(), answer: refusing(503, "BUSY") });
  const values = [
    null,
    Number.NaN,
    Infinity,
    -1e308,
    "secret",
    10n ** 400n,
    [1],
    {},
    Symbol(),
    () => 1,
  ];
  for (const [index, value] of values.entries()) {
    const state = `${server.state}${index}`;
    await server
      .device({ study: STUDY, state })
      .submit({ os: value, startup_ms: value, id: "secret" });
    assert.doesNotMatch(readFileSync(`${state}/device-ledger.json`, "utf8"), /secret/);
  }
  assert.deepEqual(
    server.uploads.map(({ length }) => length),
    values.map(() => HEAD_BYTES + 12),
  );
});

test("check names what would not count as it was given, and no value or other key", async (t) => {
  const server = await Server.start(t, withStudy());
  const device = server.device({ study: STUDY });
  const fine = { os: "mac", startup_ms: 0 };
  for (const data of [fine, { OS: "Linux", startup_ms: "2000", id: 7 }, { ...fine, os: null }]) {
    assert.deepEqual(device.check(data), []);
  }
  for (const [data, doubt] of [
    [{ os: "mac", ms31337: 31337 }, /"startup_ms" is not a key/],
    [{ ...fine, startup_ms: "31337 ms" }, /"startup_ms".*type string.*missing/],
    [{ ...fine, startup_ms: 31337 }, /"startup_ms".*clamped/],
    [{ ...fine, startup_ms: -31337 }, /"startup_ms".*clamped/],
    [{ ...fine, os: [31337] }, /"os".*type object.*missing/],
    [{ ...fine, os: "31337" }, /"os".*\(other\)/],
    [[fine, { os: "mac" }, { os: "linux" }], /"startup_ms" is not a key/],
    [[], /no record/],
  ]) {
    const [first, ...others] = device.check(data);
    assert.match(first, doubt);
    assert.doesNotMatch(first, /31337/);
    assert.deepEqual(others, []);
  }
  assert.throws(() => device.check("os"), InputError);
  assert.throws(() => server.device().check([Number.NaN]), InputError);
  assert.deepEqual(server.device().check(VECTOR), []);
  assert.ok(!existsSync(server.state) && !server.requests.length);
});

test("bad input is refused before anything is stored, by an error without its values", async (t) => {
  const server = await Server.start(t);
  const isClean = (error) => error instanceof InputError && !/31337/.test(inspect(error));
  for (const data of [
    [31337, Number.NaN],
    [Infinity],
    ["31337"],
    [[31337]],
    Array(6),
    [],
    31337,
    "31337",
    null,
    { x: 31337 },
  ]) {
    await assert.rejects(server.device().submit(data), isClean);
  }
  for (const data of [
    [31337],
    "31337",
    undefined,
    new Map([["os", 31337]]),
    [{}, null],
    Array(1),
  ]) {
    await assert.rejects(server.device({ study: STUDY }).submit(data), isClean);
  }
  assert.ok(!existsSync(server.state) && !server.requests.length);
  await assert.rejects(server.device().submit([31337]), isClean);
  assert.deepEqual(await server.device().submit(VECTOR), receipt(1, "stored"));
});

test("an option or a study that is not valid is named", async (t) => {
  const server = await Server.start(t);
  const lines = FILE.split("\n");
  const study = (line, column = "") => ({ study: `${line}\n${STUDY}${column}` });
  for (const [options, cause] of [
    [{ state: undefined }, /options.state must name a directory/],
    [{ maxEpsilom: 1 }, /maxEpsilom is not a key/],
    [{ maxEpsilon: Number.NaN }, /maxEpsilon must be a number/],
    [{ maxEpsilon: null }, /maxEpsilon must be a number/],
    [{ allowAdjacency: "row" }, /allowAdjacency must be "zero-out"/],
    [{ url: "localhost:8443" }, /must be an address/],
    [{ url: `${server.url}?device=7` }, /no user, query or fragment/],
    [{ trustees: "trustees.txt" }, /line 1.*the file's text/],
    [{ trustees: lines[0] }, /2 to 64 trustees, not 1/],
    [{ trustees: FILE + lines[0].replace("alpha", "omega") }, /one key under two ids/],
    [{ trustees: FILE + lines[0].replace("alpha", "beta") }, /"beta" has a second key/],
    [{ study: "app.toml" }, /a study file's text; in line 1/],
    [{ study: STUDY.replace('adjacency = "replace"', "") }, /study.adjacency must be/],
    [study("version = 4"), /version must be 3/],
    [study('where = "startup_ms > 0"'), /study.where is not a key/],
    [study("stages = 4"), /study.stages is not a key/],
    [study('person = "id"'), /study.person is not a key/],
    [study('group_by = ["startup_ms"]'), /not a column with categories/],
    [study("", '[[regression]]\noutcome = "startup_ms"'), /study.regression is not a key/],
    [study("", 'x = { range = [0, 1], from = "a / b" }'), /columns.x.from is not a key/],
    [study("", "x = { range = [1, 0] }"), /columns.x.range must be \[low, high\]/],
    [study("", 'x = { categories = ["a", "A"] }'), /"A" once too often/],
    [study("", "x = { categories = { 2 = 1, 1 = 2 } }"), /write a list with a table for each/],
  ]) {
    assert.throws(
      () => server.device(options),
      (it) => it instanceof ConfigError && cause.test(it.message),
      String(cause),
    );
  }
});
