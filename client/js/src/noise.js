// Normal values from a key, in float64: Box–Muller on ChaCha20, as "Streams" in docs/protocol.md.

import { chacha20 } from "@noble/ciphers/chacha.js";
import { joined, u64 } from "./bytes.js";

/** @import { Bytes } from "./bytes.js" */
/** @typedef {(start: number, length: number) => DataView} Keystream Its bytes from `start` on. */

const BLOCK = 65536;
const CIPHER_BLOCK = 64;

/**
 * Adds `std` times a key's stream to `total`. Only the device's own has the unbounded tail.
 * @param {Float64Array} total @param {Bytes} key @param {number} std @param {"own" | "pair"} kind
 */
export function addStream(total, key, std, kind) {
  for (let start = 0; start < total.length; start += BLOCK) {
    const part = total.subarray(start, start + BLOCK);
    const values = normalBlock(keystream(key, start / BLOCK), part.length, kind);
    for (let index = 0; index < part.length; index++) part[index] += std * values[index];
  }
}

/** @param {Bytes} key @param {number} block @returns {Keystream} */
function keystream(key, block) {
  const nonce = joined(u64([block]), new Uint8Array(4));
  return (start, length) => {
    const skipped = start % CIPHER_BLOCK;
    const bytes = new Uint8Array(skipped + length);
    chacha20(key, nonce, bytes, bytes, Math.floor(start / CIPHER_BLOCK));
    return new DataView(bytes.buffer, skipped);
  };
}

/**
 * One word gives a radius of at most 9.3. But r² is exponential, and so memoryless: given that its
 * word is small, it is 32·ln 2 plus a fresh draw of itself. So the own stream redraws, exactly.
 * @param {Keystream} read @param {number} length @param {"own" | "pair"} kind
 */
export function normalBlock(read, length, kind) {
  const pairs = 2 * Math.ceil(length / 4);
  const words = read(0, 12 * pairs);
  const values = new Float64Array(2 * pairs);
  let further = 12 * pairs;
  for (let pair = 0; pair < pairs; pair++) {
    let low = words.getUint32(8 * pair, true);
    let high = words.getInt32(8 * pair + 4, true);
    let redraws = 0;
    while (kind === "own" && -(2 ** 15) <= high && high < 2 ** 15) {
      const word = read(further, 8);
      low = word.getUint32(0, true);
      high = word.getInt32(4, true);
      further += 8;
      redraws++;
    }
    const radius = Math.sqrt(32 * Math.LN2 * redraws + squaredRadius(high, low));
    const angle = (Math.PI * words.getInt32(8 * pairs + 4 * pair, true)) / 2 ** 31;
    values[pair] = radius * Math.cos(angle);
    values[pairs + pair] = radius * Math.sin(angle);
  }
  return values;
}

/**
 * ln(2¹²⁶ / (w² + 1)), for the signed word with these halves.
 * @param {number} high @param {number} low
 */
function squaredRadius(high, low) {
  const word = high * 2 ** 32 + low;
  if (Math.abs(word) < 2 ** 62) return Math.log(2 ** 126 / (word * word + 1));
  // Near r = 0 that would lose the word's low bits, so this takes 2⁶³ − |w| from the halves.
  const gap = (2 ** 31 - Math.abs(high)) * 2 ** 32 - Math.sign(high) * low;
  return -2 * Math.log1p(-gap / 2 ** 63);
}
