// The records that wait in the ledger, and which of them goes next. There is no I/O here.
//
// A record joins the queue raw. When its round has a panel and nothing older waits, it is sealed:
// the round is spent, and the upload takes the place of the values. It leaves with an outcome,
// which is kept for a while, because the tab that sends a record need not be the one that took it.
// No choice here depends on a record's values.

import { base64, fromBase64, fromF64 } from "./bytes.js";
import { InputError, PrivacyError, SessionError } from "./errors.js";
import { checkPinned, sessionOf, spend } from "./ledger.js";
import { closesAt, roundAt } from "./periods.js";
import { verifyPlan } from "./plan.js";
import { seal } from "./upload.js";

/** @import { Receipt } from "../cordp.js" */
/** @import { Ledger } from "./ledger.js" */
/** @import { Periods } from "./periods.js" */
/** @import { Limits } from "./plan.js" */
/** @import { Terms } from "./terms.js" */
/**
 * @typedef {object} Entry
 * @property {string} id It never leaves the device.
 * @property {string} channel The digest of the address, trustees and study that it is for.
 * @property {Limits} limits Those that it was submitted under, which bind whoever sends it.
 * @property {number} madeMs
 * @property {number | null} round
 * @property {number | null} closesMs
 * @property {number} dim
 * @property {string} data In base64: the vector as float64, or once it is sealed, the upload.
 * @property {string} [session] The one that it is sealed for.
 */
/** @typedef {{ error: string, message: string }} Refusal */
/** @typedef {Receipt & { id: string, refusal?: Refusal }} Outcome */
/**
 * @typedef {object} Schedule The latest that a channel's trustees signed, for use with no network.
 * @property {string} channel
 * @property {string} session
 * @property {Periods | null} periods
 * @property {number} rounds
 */

export const MOST_QUEUED = 100;
const MOST_QUEUED_VALUES = 2e6;
const MOST_OUTCOMES = 128;
const MOST_SCHEDULES = 16;

/**
 * Adds a record. In a full queue, the oldest makes way.
 * @param {Ledger} ledger @param {Entry} entry
 */
export function enqueue(ledger, entry) {
  ledger.queue.push(entry);
  const values = () => ledger.queue.reduce((sum, { dim }) => sum + dim, 0);
  while (ledger.queue.length > MOST_QUEUED || values() > MOST_QUEUED_VALUES) {
    finish(ledger, ledger.queue[0], "late");
  }
}

/**
 * Takes a record out of the queue.
 * @param {Ledger} ledger @param {Entry} entry @param {Receipt["status"] | Error} end
 */
export function finish(ledger, entry, end) {
  const { id, round } = entry;
  /** @type {Outcome} */
  const outcome =
    end instanceof Error
      ? { id, round, status: "late", refusal: { error: end.name, message: end.message } }
      : { id, round, status: end };
  ledger.queue = ledger.queue.filter((other) => other.id !== id);
  const others = ledger.outcomes.filter((other) => other.id !== id);
  ledger.outcomes = [...others, outcome].slice(-MOST_OUTCOMES);
  const session = sessionOf(ledger, entry.session);
  if (session && end !== "stored") {
    session.reported = session.reported.filter((other) => other !== round);
  }
}

/**
 * What has become of a record so far: its receipt, or why it was refused.
 * @param {Ledger} ledger @param {string} id @returns {Receipt | Error}
 */
export function receiptOf(ledger, id) {
  const entry = ledger.queue.find((each) => each.id === id);
  if (entry) return { round: entry.round, status: "queued" };
  const outcome = ledger.outcomes.find((each) => each.id === id);
  if (!outcome?.refusal) {
    return { round: outcome?.round ?? null, status: outcome?.status ?? "late" };
  }
  const { error, message } = outcome.refusal;
  if (error === "PrivacyError") return new PrivacyError(message);
  return error === "InputError" ? new InputError(message) : new SessionError(message);
}

/**
 * Drops every channel's records whose period has closed.
 * @param {Ledger} ledger @param {number} nowMs
 */
export function dropClosed(ledger, nowMs) {
  for (const entry of ledger.queue) {
    if (entry.closesMs !== null && entry.closesMs <= nowMs) finish(ledger, entry, "late");
  }
}

/**
 * With no terms to go by, gives these records their rounds by the channel's latest schedule. One
 * that lies outside it waits, as another session may have begun.
 * @param {Ledger} ledger @param {string[]} ids @param {string} channel @param {number} nowMs
 */
export function sortOffline(ledger, ids, channel, nowMs) {
  const schedule = ledger.schedules.find((each) => each.channel === channel);
  if (schedule?.periods) {
    for (const entry of raw(ledger, ids)) date(entry, schedule.periods, schedule.rounds);
    dropRepeats(ledger, ids, schedule.session);
  }
  dropClosed(ledger, nowMs);
}

/**
 * Drops those of these records that can never be sent, and gives the next that can, sealed.
 * @param {Ledger} ledger @param {string[]} ids @param {string} channel @param {Terms} terms
 * @param {Limits} limits @param {number} nowMs
 */
export async function nextUpload(ledger, ids, channel, terms, limits, nowMs) {
  checkPinned(ledger, terms);
  keepSchedule(ledger, channel, terms);
  const known = ledger.schedules.find((each) => each.channel === channel);
  for (const entry of raw(ledger, ids)) {
    if (entry.closesMs === null && known?.periods) date(entry, known.periods, known.rounds);
    const { closesMs } = entry;
    place(ledger, entry, terms, nowMs);
    // With no panel nobody has signed these periods, so they may not keep a record for longer.
    if (!terms.panels.length && closesMs !== null) {
      entry.closesMs = Math.min(closesMs, entry.closesMs ?? closesMs);
    }
  }
  dropRepeats(ledger, ids, terms.session);
  dropClosed(ledger, nowMs);
  for (const entry of ledger.queue.filter(({ id, session }) => session && ids.includes(id))) {
    if (entry.session === terms.session) return entry;
    finish(ledger, entry, "late"); // its session is gone, and it is never noised again
  }
  for (const entry of raw(ledger, ids).sort((one, other) => one.madeMs - other.madeMs)) {
    const { round } = entry;
    const panel = round && terms.panels.find(({ first, last }) => first <= round && round <= last);
    if (!round || !panel) return null;
    try {
      verifyPlan(terms.plan, entry.limits);
      spend(ledger, terms, round, [limits, entry.limits]);
    } catch (error) {
      if (!(error instanceof PrivacyError)) throw error;
      finish(ledger, entry, error);
      continue;
    }
    entry.data = base64(await seal(terms, panel, round, fromF64(fromBase64(entry.data))));
    entry.session = terms.session;
    return entry;
  }
  return null;
}

/** @param {Ledger} ledger @param {string[]} ids */
function raw(ledger, ids) {
  return ledger.queue.filter(({ id, session }) => !session && ids.includes(id));
}

/** @param {Ledger} ledger @param {string} channel @param {Terms} terms */
function keepSchedule(ledger, channel, { session, periods, plan, panels }) {
  if (!panels.length) return; // nobody has signed these periods
  const others = ledger.schedules.filter((each) => each.channel !== channel);
  const schedule = { channel, session, periods, rounds: plan.rounds };
  ledger.schedules = [...others, schedule].slice(-MOST_SCHEDULES);
}

/** @param {Entry} entry @param {Periods} periods @param {number} rounds */
function date(entry, periods, rounds) {
  const round = roundAt(periods, entry.madeMs);
  const isInSession = round >= 1 && round <= rounds;
  entry.round = isInSession ? round : null;
  entry.closesMs = isInSession ? closesAt(periods, round) : null;
}

/**
 * Gives a raw record its round, and drops it if that round will never take it.
 * @param {Ledger} ledger @param {Entry} entry @param {Terms} terms @param {number} nowMs
 */
function place(ledger, entry, { plan, periods, panels }, nowMs) {
  if (entry.dim !== plan.dim) {
    const message = `the vector has ${entry.dim} values, but the plan's dim is ${plan.dim}`;
    finish(ledger, entry, new InputError(message));
    return;
  }
  if (!periods) {
    entry.round = panels[0]?.first ?? null;
    entry.closesMs = null;
    return;
  }
  date(entry, periods, plan.rounds);
  const { round } = entry;
  if (round && panels.some(({ first, last }) => first <= round && round <= last)) return;
  const isPassed = !round || panels.some(({ first }) => first > round);
  // A clock that was ahead has been set right, so this would count in a period that is not its own.
  const isMisdated = round && round > roundAt(periods, nowMs);
  if (isPassed || isMisdated) finish(ledger, entry, "late");
}

/**
 * A round takes a device's first record, and none once a later round is spent.
 * @param {Ledger} ledger @param {string[]} ids @param {string} id
 */
function dropRepeats(ledger, ids, id) {
  const session = sessionOf(ledger, id);
  const taken = new Set(session?.reported);
  for (const entry of raw(ledger, ids)) {
    if (entry.round === null) continue;
    if (taken.has(entry.round)) finish(ledger, entry, "already");
    else if (entry.round <= (session?.lastRound ?? 0)) finish(ledger, entry, "late");
    else taken.add(entry.round);
  }
}
