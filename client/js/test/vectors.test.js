// Every one of the project's test vectors that bears on a device.

import assert from "node:assert/strict";
import { test } from "node:test";
import { ConfigError, PrivacyError } from "cordp";
import { hex } from "../src/bytes.js";
import { addStream } from "../src/noise.js";
import { closesAt, roundAt } from "../src/periods.js";
import { planDigest, requiredVariance } from "../src/plan.js";
import { studyVector } from "../src/records.js";
import { readStudy } from "../src/study.js";
import { verifyTerms } from "../src/terms.js";
import { readTrustees, trusteesDigest } from "../src/trustees.js";
import { encode, seal } from "../src/upload.js";
import { asBase64, bytes, planOf, projectFile, Server, TRUSTEES, VECTORS } from "./support.js";

const SESSION = VECTORS.trustee_session;
const LIMITS = { maxEpsilon: 8, maxDelta: 1e-5, minColluders: 1, allowsZeroOut: false };
const CAUSES = {
  malformed: /must be|not a key/,
  limits: /above max|below minColluders/,
  noise: /too little noise/,
  encoding: /low bits/,
  trustees: /not those of the trustees file/,
  panel: /needs more than/,
  signature: /has not signed/,
  keys: /same key|low order/,
};

const fileOf = (keys) =>
  Object.entries(keys)
    .map(([id, key]) => `cordp-ed25519-v1 ${asBase64(key)} ${id}`)
    .join("\n");
const FILE = fileOf(SESSION.identities);

/** Protobuf's JSON form leaves out what has its default. */
function onTheWire({ offsets, random_placement, ...plan }) {
  return {
    ...plan,
    ...(offsets.length && { offsets }),
    ...(random_placement && { random_placement }),
  };
}

function documentOf(plan, offered, periods) {
  const trustees = offered?.map(({ id, public_key, signature }) => ({
    id,
    public_key: asBase64(public_key),
    signature: asBase64(signature),
  }));
  return {
    format: "cordp-terms",
    version: 1,
    terms: {
      session_id: asBase64(SESSION.session_id),
      plan: onTheWire(plan),
      ...(periods && { periods }),
    },
    panels: trustees ? [{ first: 2, last: 2, trustees }] : [],
  };
}

const verified = (document) => verifyTerms(document, readTrustees(FILE), null, LIMITS);
const refusal = (reason) => ({ name: "PrivacyError", message: CAUSES[reason] });

/** The next two keys that are drawn are the upload's. */
function useKeys(t, upload) {
  const keys = [upload.own_key, upload.private_key];
  const real = crypto.getRandomValues.bind(crypto);
  t.mock.method(crypto, "getRandomValues", (array) =>
    array.length === 32 ? bytes(keys.shift()) : real(array),
  );
}

for (const [name, kind] of Object.entries({ stream: "pair", own_stream: "own" })) {
  test(name, () => {
    const { key, dim, values } = VECTORS[name];
    const total = new Float64Array(dim);
    addStream(total, bytes(key), 1, kind);
    for (const [index, value] of Object.entries(values)) {
      assert.ok(Math.abs(total[index] - value) < 1e-9, `value ${index}`);
    }
  });
}

test("encodings", () => {
  for (const { values, step, bytes_per_value, payload } of VECTORS.encodings) {
    assert.equal(hex(encode(Float64Array.from(values), step, bytes_per_value)), payload);
  }
});

test("the digests of a plan, a file and a session", async () => {
  assert.equal(hex(await planDigest(planOf(onTheWire(SESSION.plan)))), SESSION.plan_digest);
  const members = readTrustees(`\ufeff# ours\r\n\r\n${fileOf(VECTORS.members.public_keys)}\r\n`);
  assert.equal(hex(await trusteesDigest(members)), VECTORS.members.digest);
  assert.equal((await verified(documentOf(SESSION.plan))).binding, SESSION.binding);
});

for (const { name, plan, reason, limits, numbers } of VECTORS.trustee_plans) {
  test(`a plan with trustees: ${name}`, async (t) => {
    const document = documentOf(plan);
    const server = await Server.start(t, { announce: (it) => it.end(JSON.stringify(document)) });
    const keys = Object.entries(VECTORS.members.public_keys).slice(0, plan.trustees);
    const trustees = fileOf(Object.fromEntries(keys));
    const submitted = server
      .device({ trustees, minColluders: limits.min_colluders })
      .submit(Array(plan.dim).fill(0));
    if (reason) return assert.rejects(submitted, refusal(reason));
    if (plan.adjacency === "row") return assert.rejects(submitted, /adjacency must be/);
    assert.equal((await submitted).status, "queued");
    const required = requiredVariance(planOf(onTheWire(plan)));
    assert.ok(Math.abs(required / numbers.required_variance - 1) < 1e-9);
  });
}

test("every plan for a roster is refused, the sound ones too", async () => {
  assert.ok(VECTORS.plans.length > 40);
  for (const { plan } of VECTORS.plans) {
    await assert.rejects(verified(documentOf(plan)), PrivacyError);
  }
});

for (const { name, reason, trustees } of VECTORS.trustee_keys) {
  test(`trustees' keys: ${name}`, async () => {
    const terms = verified(documentOf(SESSION.plan, trustees));
    if (reason) await assert.rejects(terms, refusal(reason));
    else assert.equal((await terms).panels[0].seats.length, trustees.length);
  });
}

test("a key that is unusable is refused, though its trustee signed it", async (t) => {
  const server = await Server.start(t);
  const eighth = "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800";
  for (const key of [...VECTORS.refused_public_keys, eighth]) {
    server.panel = [{ ...TRUSTEES[0], key: Buffer.from(key, "hex") }, ...TRUSTEES.slice(1)];
    await assert.rejects(server.device().submit(Array(6).fill(0)), refusal("keys"));
  }
});

for (const { name, reason, periods, trustees } of VECTORS.periods) {
  test(`periods: ${name}`, async () => {
    const terms = verified(documentOf(SESSION.plan, trustees, periods));
    if (reason) await assert.rejects(terms, refusal(reason));
    else assert.equal((await terms).periods.everyMs, periods.every_ms);
  });
}

for (const [name, { upload, ids }] of Object.entries({
  whole: SESSION,
  smaller: VECTORS.smaller_panel,
})) {
  test(`an upload to the ${name} panel`, async (t) => {
    const offered = VECTORS.trustee_keys[0].trustees.filter(({ id }) => !ids || ids.includes(id));
    const terms = await verified(documentOf(SESSION.plan, offered));
    useKeys(t, upload);
    const body = await seal(terms, terms.panels[0], upload.round, Float64Array.from(upload.vector));
    assert.equal(
      hex(body.slice(25)),
      upload.trustee_keys_digest + upload.public_key + upload.payload,
    );
  });
}

test("a session by the clock, from its terms to the body that is sent", async (t) => {
  const { terms_document, binding, times, upload } = VECTORS.clock_session;
  const terms = await verified(terms_document);
  assert.equal(terms.binding, binding);
  for (const { ms, round, open } of times) {
    assert.equal(roundAt(terms.periods, ms), round);
    assert.deepEqual(
      [1, 2].filter((it) => it <= round && ms < closesAt(terms.periods, it)),
      open,
    );
  }
  const server = await Server.start(t, {
    announce: (it) => it.end(JSON.stringify(terms_document)),
  });
  server.setClock(2);
  useKeys(t, upload);
  const receipt = await server.device({ trustees: FILE }).submit(upload.vector);
  assert.deepEqual(receipt, { round: 2, status: "stored" });
  assert.equal(hex(server.uploads[0]), upload.body);
  assert.ok(server.uploads[0].length <= upload.payload.length / 2 + 100);
});

for (const { name, file, canonical, cases } of VECTORS.study_records) {
  test(`a study's records: ${name}`, () => {
    const study = readStudy(file);
    assert.equal(study.canonical, canonical);
    for (const { records, vector } of cases) {
      const ours = studyVector(study, records);
      assert.equal(ours.length, vector.length);
      const isClose = ours.every(
        (value, at) => Math.abs(value - vector[at]) <= 1e-9 * records.length,
      );
      assert.ok(isClose, JSON.stringify(records));
    }
  });
}

test("the study of rows is refused, and the sample for clients keeps its text", () => {
  assert.throws(() => readStudy(VECTORS.study.file), ConfigError);
  const { canonical } = readStudy(projectFile("tests/formats/study-3-clients.toml"));
  assert.equal(canonical, projectFile("tests/formats/study-3-clients.json").trim());
});
