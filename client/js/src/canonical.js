// JSON as "A study's canonical text" in docs/protocol.md has it, which is how Python writes it.

import { byCodePoint } from "./bytes.js";

/**
 * A bigint is written as a whole number, and any other as a float.
 * @param {unknown} value @returns {string}
 */
export function canonicalText(value) {
  if (typeof value === "bigint") return `${value}`;
  if (typeof value === "number") return floatText(value);
  if (Array.isArray(value)) return `[${value.map(canonicalText).join(",")}]`;
  if (typeof value === "object" && value !== null) {
    const entries = Object.entries(value).sort(([one], [other]) => byCodePoint(one, other));
    return `{${entries.map((entry) => entry.map(canonicalText).join(":")).join(",")}}`;
  }
  return JSON.stringify(value).replace(
    /[^ -~]/g,
    (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/**
 * Python's `repr` of a finite float.
 * @param {number} value
 */
export function floatText(value) {
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e16)) {
    return value.toExponential().replace(/e([+-])(\d)$/, (_, sign, digit) => `e${sign}0${digit}`);
  }
  return Number.isInteger(value) ? `${value}.0` : `${value}`;
}
