// Bytes as docs/protocol.md joins and writes them.

/** @typedef {Uint8Array<ArrayBuffer>} Bytes */

/**
 * Text is joined as UTF-8.
 * @param {(Bytes | string)[]} parts
 */
export function joined(...parts) {
  const arrays = parts.map((it) => (typeof it === "string" ? new TextEncoder().encode(it) : it));
  const whole = new Uint8Array(arrays.reduce((sum, array) => sum + array.length, 0));
  let start = 0;
  for (const array of arrays) {
    whole.set(array, start);
    start += array.length;
  }
  return whole;
}

/** @param {(Bytes | string)[]} parts */
export async function sha256(...parts) {
  return new Uint8Array(await crypto.subtle.digest("SHA-256", joined(...parts)));
}

/** @param {number} count */
export function randomBytes(count) {
  return crypto.getRandomValues(new Uint8Array(count));
}

/** @param {number[]} numbers */
export function u64(numbers) {
  const view = new DataView(new ArrayBuffer(8 * numbers.length));
  for (const [index, number] of numbers.entries()) {
    view.setBigUint64(8 * index, BigInt(number), true);
  }
  return new Uint8Array(view.buffer);
}

/** @param {number[] | Float64Array} numbers */
export function f64(numbers) {
  const view = new DataView(new ArrayBuffer(8 * numbers.length));
  for (const [index, number] of numbers.entries()) view.setFloat64(8 * index, number, true);
  return new Uint8Array(view.buffer);
}

/** @param {Bytes} bytes */
export function fromF64(bytes) {
  const view = new DataView(bytes.buffer);
  return new Float64Array(bytes.length / 8).map((_, index) => view.getFloat64(8 * index, true));
}

/** @param {Bytes} bytes */
export function hex(bytes) {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** @param {Bytes} bytes */
export function base64(bytes) {
  return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
}

/**
 * No bytes, if the text is not base64.
 * @param {string} text
 */
export function fromBase64(text) {
  try {
    return Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  } catch {
    return new Uint8Array(0);
  }
}

/**
 * Python's order of text, which is also that of its UTF-8 bytes.
 * @param {string} one @param {string} other
 */
export function byCodePoint(one, other) {
  let index = 0;
  while (index < one.length && one[index] === other[index]) index++;
  return (one.codePointAt(index) ?? -1) - (other.codePointAt(index) ?? -1);
}
