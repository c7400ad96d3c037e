// Rounds by the clock. Times are whole milliseconds of Unix time.

import { count } from "./plan.js";

/** @typedef {{ startMs: number, everyMs: number, lateMs: number }} Periods */

const DAY_MS = 86_400_000;

/** @param {import("./field.js").Field} field @returns {Periods} */
export function readPeriods(field) {
  field.keys(["start_ms", "every_ms", "late_ms"]);
  const everyMs = count(field.get("every_ms"), 100, 366 * DAY_MS);
  return {
    startMs: count(field.get("start_ms"), 0, 2 ** 46 - 1),
    everyMs,
    lateMs: count(field.get("late_ms"), 0, 1000 * everyMs),
  };
}

/** @param {Periods} periods @param {number} timeMs */
export function roundAt({ startMs, everyMs }, timeMs) {
  return Math.floor((timeMs - startMs) / everyMs) + 1;
}

/**
 * When a round stops taking uploads.
 * @param {Periods} periods @param {number} round
 */
export function closesAt({ startMs, everyMs, lateMs }, round) {
  return startMs + round * everyMs + lateMs;
}
