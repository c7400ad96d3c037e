// One upload: the vector clipped, noised and rounded under a fresh key, as the body of a request.

import { joined, randomBytes, u64 } from "./bytes.js";
import { addStream } from "./noise.js";
import { MOST_LEVELS } from "./plan.js";

/** @import { Bytes } from "./bytes.js" */

const BODY_VERSION = Uint8Array.of(1);
// WebCrypto takes a private X25519 key only in PKCS #8, which is this and the key (RFC 8410).
const PKCS8_START = Uint8Array.of(48, 46, 2, 1, 0, 48, 5, 6, 3, 43, 101, 110, 4, 34, 4, 32);
const BASE_POINT = joined(Uint8Array.of(9), new Uint8Array(31));
const INSIDE = 1 - 2 ** -40; // outweighs the rounding of the norm and of the scaling

/**
 * The round must be stored as spent before this leaves: two uploads for one round leak the data.
 * @param {{ sessionId: Bytes, plan: import("./plan.js").Plan }} terms
 * @param {import("./trustees.js").Panel} panel @param {number} round @param {Float64Array} vector
 */
export async function seal({ sessionId, plan }, panel, round, vector) {
  const kappa = (plan.trustees - plan.maxColluders) / (panel.seats.length - plan.maxColluders);
  const noise = new Float64Array(plan.dim);
  addStream(noise, randomBytes(32), Math.sqrt(kappa * plan.ownVariance), "own");
  const secretKey = joined(PKCS8_START, randomBytes(32));
  const ours = await crypto.subtle.importKey("pkcs8", secretKey, "X25519", false, ["deriveBits"]);
  const publicKey = await agree(ours, BASE_POINT);
  for (const { place, key } of panel.seats) {
    const info = joined("cordp/v3/stream", u64([round, place]), publicKey, key);
    const streamKey = await derive(await agree(ours, key), panel.salt, info);
    addStream(noise, streamKey, Math.sqrt(kappa * plan.pairVariance), "pair");
  }
  const noised = clipped(vector, plan.clip).map((value, index) => value + noise[index]);
  const data = encode(noised, Math.sqrt(kappa) * plan.step, plan.width);
  return joined(BODY_VERSION, sessionId, u64([round]), panel.keysDigest, publicKey, data);
}

/** @param {CryptoKey} ours @param {Bytes} theirs */
async function agree(ours, theirs) {
  const key = await crypto.subtle.importKey("raw", theirs, "X25519", true, []);
  return new Uint8Array(await crypto.subtle.deriveBits({ name: "X25519", public: key }, ours, 256));
}

/** @param {Bytes} secret @param {Bytes} salt @param {Bytes} info */
async function derive(secret, salt, info) {
  const key = await crypto.subtle.importKey("raw", secret, "HKDF", false, ["deriveBits"]);
  const algorithm = { name: "HKDF", hash: "SHA-256", salt, info };
  return new Uint8Array(await crypto.subtle.deriveBits(algorithm, key, 256));
}

/**
 * A finite vector, scaled to just inside the ball if it is outside. Both take the same steps.
 * @param {Float64Array} vector @param {number} clip
 */
export function clipped(vector, clip) {
  // The norm is kept as two factors, because squares, or the norm itself, may not fit a float.
  const peak = vector.reduce((most, value) => Math.max(most, Math.abs(value)), 0) || 1;
  let squares = 0;
  let excess = 0; // Kahan's sum, since a million roundings could outweigh INSIDE
  for (const value of vector) {
    const term = (value / peak) ** 2 - excess;
    const sum = squares + term;
    excess = sum - squares - term;
    squares = sum;
  }
  const relative = Math.sqrt(squares);
  const isInside = peak * relative <= clip;
  const [divisor, factor] = isInside ? [1, 1] : [peak, (INSIDE * clip) / relative];
  return vector.map((value) => (value / divisor) * factor);
}

/**
 * round(value / step) with ties to even, saturated, as little-endian integers of `width` bytes.
 * @param {Float64Array} values @param {number} step @param {number} width
 */
export function encode(values, step, width) {
  const largest = Math.min(2 ** (8 * width - 1) - 1, MOST_LEVELS);
  const data = new Uint8Array(values.length * width);
  for (const [index, value] of values.entries()) {
    const exact = Math.max(-largest, Math.min(largest, value / step));
    let level = Math.round(exact);
    if (level - exact === 0.5 && level % 2 !== 0) level--;
    for (let byte = 0; byte < width; byte++) {
      data[index * width + byte] = level; // keeps the lowest 8 bits, in two's complement
      level = Math.floor(level / 256);
    }
  }
  return data;
}
