// What a device must not forget: what it has spent in each session, and what it has yet to send.
// It is one JSON text, which is read and replaced whole, under the storage's lock.

import { hex, sha256 } from "./bytes.js";
import { allowedLoss } from "./calibration.js";
import { PrivacyError, StateError } from "./errors.js";
import { isTable } from "./field.js";
import { chargedRounds, lossPerRound } from "./plan.js";

/** @import { Terms } from "./terms.js" */
/**
 * @typedef {object} Storage
 * @property {string} name
 * @property {(change: (text: unknown) => Promise<string>) => Promise<void>} replace
 *   Stores what `change` makes of the text, which is undefined at first. Nobody else changes it in
 *   between, and it is on disk when this resolves. `change` may be run again.
 */
/**
 * @typedef {object} Session One that the device has spent in.
 * @property {string} id
 * @property {string} binding The digest of its plan, periods and trustees, which may not change.
 * @property {"replace" | "zero-out"} adjacency
 * @property {number} lossPerRound
 * @property {number} roundsSpent
 * @property {number} lastRound No round up to this one can be used.
 * @property {number[]} reported The latest rounds whose upload is stored, or is on its way.
 */
/**
 * @typedef {object} Ledger
 * @property {Session[]} sessions
 * @property {import("./queue.js").Entry[]} queue
 * @property {import("./queue.js").Outcome[]} outcomes
 * @property {import("./queue.js").Schedule[]} schedules
 */

const FORMAT = "cordp-device-ledger";
const VERSION = 1;
const MOST_REPORTED = 32;

/**
 * Runs `change` on the ledger, and gives its result once the changed ledger is on disk.
 * @template T @param {Storage} storage @param {(ledger: Ledger) => T} change
 * @returns {Promise<Awaited<T>>}
 */
export async function update(storage, change) {
  let result;
  await storage.replace(async (text) => {
    const ledger = await readLedger(text, storage.name);
    result = await change(ledger);
    const checksum = await checksumOf(ledger);
    return `${JSON.stringify({ format: FORMAT, version: VERSION, checksum, ledger })}\n`;
  });
  return /** @type {Awaited<T>} */ (result);
}

/** @param {unknown} text @param {string} name @returns {Promise<Ledger>} */
async function readLedger(text, name) {
  if (text === undefined) return { sessions: [], queue: [], outcomes: [], schedules: [] };
  const { format, version, checksum, ledger } = parsed(text);
  if (format === FORMAT && typeof version === "number" && version > VERSION) {
    throw new StateError(`the ledger in ${name} is of version ${version}; upgrade this client`);
  }
  const isWhole = isTable(ledger) && checksum === (await checksumOf(ledger));
  if (format !== FORMAT || version !== VERSION || !isWhole) {
    throw new StateError(
      `the ledger in ${name} is damaged, so nothing is sent; removing it would forget the ` +
        "privacy that this device has spent",
    );
  }
  return /** @type {Ledger} */ (ledger);
}

/**
 * JSON's own error is not passed on, since it quotes the text.
 * @param {unknown} text
 */
function parsed(text) {
  try {
    const document = JSON.parse(String(text));
    return isTable(document) ? document : {};
  } catch {
    return {};
  }
}

/** @param {unknown} ledger */
async function checksumOf(ledger) {
  return hex(await sha256(JSON.stringify(ledger)));
}

/** @param {Ledger} ledger @param {string | undefined} id */
export function sessionOf(ledger, id) {
  return ledger.sessions.find((session) => session.id === id);
}

/** @param {Ledger} ledger @param {Terms} terms */
export function checkPinned(ledger, terms) {
  const session = sessionOf(ledger, terms.session);
  if (session && session.binding !== terms.binding) {
    throw new PrivacyError(
      "the plan, the periods or the trustees have changed, in a session that this device is in",
    );
  }
}

/**
 * Charges a round, if each of the limits covers all that the session can still ask for.
 * @param {Ledger} ledger @param {Terms} terms @param {number} round
 * @param {import("./plan.js").Limits[]} limits
 */
export function spend(ledger, terms, round, limits) {
  const { plan } = terms;
  const session = sessionOf(ledger, terms.session) ?? {
    id: terms.session,
    binding: terms.binding,
    adjacency: plan.adjacency,
    lossPerRound: lossPerRound(plan),
    roundsSpent: 0,
    lastRound: 0,
    reported: [],
  };
  if (!(round > session.lastRound && round <= plan.rounds)) {
    throw new PrivacyError(`round ${round} is spent, or is not one of the session's`);
  }
  if (session.roundsSpent >= chargedRounds(plan)) {
    throw new PrivacyError(
      `this device has uploaded in ${session.roundsSpent} round(s), and the session's budget ` +
        "covers no more",
    );
  }
  const others = ledger.sessions.filter((other) => other !== session);
  const most = Math.min(chargedRounds(plan), session.roundsSpent + plan.rounds - session.lastRound);
  const loss = totalLoss([...others, { ...session, roundsSpent: most }]);
  for (const { maxEpsilon, maxDelta } of limits) {
    if (!(loss <= allowedLoss(maxEpsilon, maxDelta))) {
      throw new PrivacyError(
        `the budget would be overspent: with what this device spent in ${others.length} other ` +
          `session(s), this one would take it above maxEpsilon ${maxEpsilon}`,
      );
    }
  }
  session.roundsSpent++;
  session.lastRound = round;
  session.reported = [...session.reported, round].slice(-MOST_REPORTED);
  ledger.sessions = [...others, session];
}

/**
 * Once any session is for replacement, so is the total. Replacing a vector can move it twice as far
 * as a zero-out session allowed for, so that one's loss then counts four times.
 * @param {Session[]} sessions
 */
function totalLoss(sessions) {
  const isForReplacement = sessions.some(({ adjacency }) => adjacency === "replace");
  let total = 0;
  for (const { adjacency, lossPerRound, roundsSpent } of sessions) {
    const factor = isForReplacement && adjacency === "zero-out" ? 4 : 1;
    total += factor * lossPerRound * roundsSpent;
  }
  return total;
}
