// The noise in real uploads, taken apart with the trustees' keys. It comes from the operating
// system, so each check has a significance of about 10⁻⁹.

import assert from "node:assert/strict";
import { createPublicKey, diffieHellman, hkdfSync, randomBytes } from "node:crypto";
import { cpSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath, pathToFileURL } from "node:url";
import { Device } from "cordp";
import { joined, sha256, u64 } from "../src/bytes.js";
import { addStream, normalBlock } from "../src/noise.js";
import { clipped } from "../src/upload.js";
import { HEAD_BYTES, PLAN, Server, TRUSTEES, temporary, VECTORS } from "./support.js";

const BLOCK = 65536;
const Z = 6.2;
const LARGE = { ...PLAN, dim: 2 * BLOCK, bytes_per_value: 4, step: 1e-4 };

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

/** Abramowitz and Stegun 26.2.17, which is right to 10⁻⁷. */
function normalCdf(x) {
  const t = 1 / (1 + 0.2316419 * Math.abs(x));
  const terms = [1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.31938153];
  const tail = terms.reduce((sum, term) => (sum + term) * t, 0) * Math.exp(-(x * x) / 2);
  return x < 0 ? tail / Math.sqrt(2 * Math.PI) : 1 - tail / Math.sqrt(2 * Math.PI);
}

/** Kolmogorov and Smirnov's test, by the bound of Dvoretzky, Kiefer and Wolfowitz. */
function fits(values, cdf) {
  const { length } = values;
  const gaps = values.toSorted().map((value, rank) => Math.abs(cdf(value) - (rank + 0.5) / length));
  return gaps.every((gap) => gap < Math.sqrt(Math.log(2e9) / (2 * length)));
}

function areUncorrelated(one, other) {
  const products = one.map((value, index) => value * other[index]);
  return Math.abs(mean(products)) < Z * Math.sqrt(mean(products.map((it) => it * it)) / one.length);
}

/** The names of the checks that fail, for values that should be white and N(0, variance). */
function faults(samples, variance) {
  const values = samples.map((value) => value / Math.sqrt(variance));
  const { length } = values;
  const squares = mean(values.map((value) => value ** 2));
  const kurtosis = mean(values.map((value) => value ** 4)) / squares ** 2;
  const isWhite = (series) =>
    [1, BLOCK / 2, BLOCK].every((lag) => areUncorrelated(series.slice(lag), series));
  const checks = {
    mean: Math.abs(mean(values)) < Z / Math.sqrt(length),
    variance: Math.abs(squares - 1) < Z * Math.sqrt(2 / length),
    shape: fits(values, normalCdf),
    kurtosis: Math.abs(kurtosis - 3) < 1.1 * Z * Math.sqrt(24 / length), // its tail is skewed
    white: isWhite(values) && isWhite(values.map((value) => value ** 2 - squares)),
  };
  return Object.keys(checks).filter((name) => !checks[name]);
}

/** Submits a vector, and gives all of the upload's noise, and what the trustees cannot take away. */
async function noiseOf(server, Kind, vector = new Float64Array(LARGE.dim)) {
  const { round } = await new Kind(server.options()).submit(vector);
  const body = server.uploads.at(-1);
  assert.equal(body.length, HEAD_BYTES + 4 * LARGE.dim);
  const kappa = 2 / (server.panel.length - 1);
  const step = Math.sqrt(kappa) * LARGE.step;
  const whole = new Float64Array(LARGE.dim).map(
    (_, at) => step * body.readInt32LE(HEAD_BYTES + 4 * at),
  );
  const theirs = body.subarray(HEAD_BYTES - 32, HEAD_BYTES);
  const jwk = { kty: "OKP", crv: "X25519", x: theirs.toString("base64url") };
  const publicKey = createPublicKey({ key: jwk, format: "jwk" });
  const places = u64(server.panel.map(({ place }) => place));
  const binding = await server.binding();
  const salt = kappa === 1 ? binding : await sha256("cordp/v4/panel", binding, places);
  const own = whole.slice();
  for (const { place, secret, key } of server.panel) {
    const info = joined("cordp/v3/stream", u64([round, place]), theirs, key);
    const shared = diffieHellman({ privateKey: secret, publicKey });
    const streamKey = new Uint8Array(hkdfSync("sha256", shared, salt, info, 32));
    addStream(own, streamKey, -Math.sqrt(kappa * LARGE.pair_variance), "pair");
  }
  return { whole, own };
}

const WHOLE_VARIANCE = LARGE.own_variance + 3 * LARGE.pair_variance;

test("an upload's noise is white and normal, as planned, and nothing carries over", async (t) => {
  const server = await Server.start(t, { plan: LARGE });
  const first = await noiseOf(server, Device);
  server.goTo(2);
  const second = await noiseOf(server, Device);
  for (const [part, variance] of Object.entries({
    own: LARGE.own_variance,
    whole: WHOLE_VARIANCE,
  })) {
    assert.deepEqual(faults(first[part], variance), []);
    const difference = first[part].map((value, index) => value - second[part][index]);
    assert.deepEqual(faults(difference, 2 * variance), []);
  }
});

test("a smaller panel gets more noise", async (t) => {
  const server = await Server.start(t, { plan: LARGE, panel: [TRUSTEES[0], TRUSTEES[2]] });
  const { whole, own } = await noiseOf(server, Device);
  assert.deepEqual(faults(own, 2 * LARGE.own_variance), []);
  assert.deepEqual(faults(whole, 2 * (LARGE.own_variance + 2 * LARGE.pair_variance)), []);
});

for (const [name, part, variance] of [
  ["ownVariance", "own", LARGE.own_variance],
  ["pairVariance", "whole", WHOLE_VARIANCE],
]) {
  test(`the checks fail for a copy of the package whose ${name} is 10% short`, async (t) => {
    const copy = temporary(t);
    const ours = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));
    for (const path of ["src", "package.json"]) {
      cpSync(ours(path), join(copy, path), { recursive: true });
    }
    symlinkSync(ours("node_modules"), join(copy, "node_modules"));
    const source = readFileSync(ours("src/upload.js"), "utf8");
    writeFileSync(
      join(copy, "src/upload.js"),
      source.replace(`plan.${name}`, `0.9 * plan.${name}`),
    );
    const short = await import(pathToFileURL(join(copy, "src/node.js")));
    const noise = await noiseOf(await Server.start(t, { plan: LARGE }), short.Device);
    assert.ok(faults(noise[part], variance).includes("variance"));
  });
}

test("a vector that is too long is clipped before it is noised", async (t) => {
  const server = await Server.start(t, { plan: LARGE });
  const { own } = await noiseOf(server, Device, new Float64Array(LARGE.dim).fill(1e300, 0, 1));
  assert.ok(Math.abs(own[0] - LARGE.clip) < Z * Math.sqrt(LARGE.own_variance));
});

test("clipping never leaves the ball, and keeps the direction", () => {
  for (const clip of [1e-100, 0.3, 1, 1e100]) {
    for (const size of [0, 5e-324, 1e-200, 0.01, 1, 1e200, 4e307]) {
      const vector = Float64Array.of(3 * size, 0, -4 * size);
      const inside = clipped(vector, clip);
      assert.ok(Math.hypot(...inside) <= clip);
      if (5 * size < clip) assert.deepEqual(inside, vector);
      else assert.ok(Math.hypot(inside[0] / clip - 0.6, inside[2] / clip + 0.8) < 1e-11);
    }
  }
});

/** A keystream of these words: the radii's, the angles', and then those for redrawing. */
function rigged(radii, angles, further = []) {
  const parts = [BigInt64Array.from(radii), Int32Array.from(angles), BigInt64Array.from(further)];
  const { buffer } = joined(...parts.map((part) => new Uint8Array(part.buffer)));
  return (start, length) => new DataView(buffer, start, length);
}

const SMALL = 2n ** 47n;
const radius = (word, steps = 0) =>
  Math.sqrt(32 * Math.LN2 * steps + Math.log(2 ** 126 / (Number(word) ** 2 + 1)));

function assertRadii(values, expected) {
  for (const [pair, each] of expected.entries()) {
    const actual = Math.hypot(values[pair], values[expected.length + pair]);
    assert.ok(Math.abs(actual / each - 1) < 1e-14, `${actual} is not ${each}`);
  }
}

test("the own stream redraws small words in order, as often as needed, and no other does", () => {
  const radii = [0n, SMALL, -SMALL, -SMALL - 1n];
  const further = [
    ...Array(33)
      .fill([1n, -1n, SMALL - 1n])
      .flat(),
    2n ** 55n,
    -(2n ** 63n),
  ];
  const keystream = rigged(radii, [0, 5, 2 ** 30, -(2 ** 31)], further);
  const own = normalBlock(keystream, 8, "own");
  assertRadii(own, [
    radius(2n ** 55n, 100),
    radius(SMALL),
    radius(2n ** 63n, 1),
    radius(SMALL + 1n),
  ]);
  assert.ok(own[0] > 47);
  assertRadii(
    normalBlock(keystream, 8, "pair"),
    radii.map((word) => radius(word)),
  );
});

test("radii near zero leave no gaps", () => {
  const values = normalBlock(rigged([2n ** 63n - 1n, 3n - 2n ** 63n], [0, 0]), 4, "pair");
  assertRadii(values, [Math.sqrt(2 / 2 ** 63), Math.sqrt(6 / 2 ** 63)]);
});

test("beyond the threshold, the own stream is a normal tail", () => {
  const pairs = 60_000;
  const words = [...new BigInt64Array(new Uint8Array(randomBytes(16 * pairs)).buffer)];
  const keystream = rigged(
    Array(pairs).fill(0n),
    Array(pairs).fill(0),
    words.filter((it) => it >= SMALL || it < -SMALL),
  );
  const radii = normalBlock(keystream, 2 * pairs, "own").slice(0, pairs);
  const excess = radii.map((each) => each ** 2 - 32 * Math.LN2);
  assert.ok(fits(excess, (x) => 1 - Math.exp(-x / 2)));
  assert.ok(!fits(excess, (x) => 1 - Math.exp(-x / 1.8)));
});

test("an upload's own noise is the one with the long tail", async (t) => {
  const key = new Uint8Array(32).fill(0xad); // that of the test vector with a redrawn radius
  const real = crypto.getRandomValues.bind(crypto);
  t.mock.method(crypto, "getRandomValues", (array) => (array.length === 32 ? key : real(array)));
  const { own } = await noiseOf(await Server.start(t, { plan: LARGE }), Device);
  const { values } = VECTORS.own_stream;
  for (const index of [16671, 16937]) assert.ok(Math.abs(own[index] - values[index]) < LARGE.step);
});
