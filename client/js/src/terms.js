// The server's terms, with every value in them checked. Nothing else reads what it announces.

import { fromBase64, hex, sha256, u64 } from "./bytes.js";
import { PrivacyError, SessionError } from "./errors.js";
import { Field, quoted } from "./field.js";
import { readPeriods } from "./periods.js";
import { count, planDigest, readPlan, verifyPlan } from "./plan.js";
import { Binding, trusteesDigest } from "./trustees.js";

/** @import { Limits, Plan } from "./plan.js" */
/** @import { Study } from "./study.js" */
/** @import { Trustee } from "./trustees.js" */
/** @typedef {Awaited<ReturnType<typeof verifyTerms>>} Terms */

const VERSION = 1;
const MOST_PANELS = 1002; // at most 1,001 periods take uploads at once

/**
 * @param {unknown} document The reply to `GET v1/terms`.
 * @param {Trustee[]} trustees @param {Study | null} study @param {Limits} limits
 */
export async function verifyTerms(document, trustees, study, limits) {
  const root = new Field(document, "the server's reply", PrivacyError);
  if (root.get("version").value !== VERSION) {
    throw new SessionError(`the server's terms are not of version ${VERSION}; upgrade this client`);
  }
  const terms = new Field(root.get("terms").value, "the server's terms", PrivacyError);
  terms.keys(["session_id", "plan", "live", "columns", "study", "periods"]);
  const sessionId = fromBase64(terms.get("session_id").text());
  if (sessionId.length !== 16) terms.get("session_id").refuse("must have 16 bytes");
  const plan = readPlan(terms.get("plan"));
  if (plan.trustees !== trustees.length) {
    throw new PrivacyError(
      `the trustees file lists ${trustees.length} trustees, but the session has ${plan.trustees}`,
    );
  }
  checkStudy(terms.get("study").or("").text(), plan, study);
  verifyPlan(plan, limits);
  if (terms.get("columns").items(0, plan.dim).length) {
    throw new SessionError("the session has columns, which a device does not take; serve a study");
  }
  const periods = terms.get("periods").isGiven ? readPeriods(terms.get("periods")) : null;
  const subject = [sessionId, await planDigest(plan), await trusteesDigest(trustees)];
  const times = periods && u64([periods.startMs, periods.everyMs, periods.lateMs]);
  const digest = times
    ? await sha256("cordp/v6/session", ...subject, times)
    : await sha256("cordp/v3/session", ...subject);
  const binding = new Binding(digest, trustees, plan.maxColluders);
  const offered = root.get("panels").items(0, periods ? MOST_PANELS : 1);
  const panels = await verifyPanels(offered, binding, plan.rounds);
  return { sessionId, session: hex(sessionId), binding: hex(digest), plan, periods, panels };
}

/** @param {string} theirs @param {Plan} plan @param {Study | null} study */
function checkStudy(theirs, plan, study) {
  if (!study) {
    if (theirs) throw new PrivacyError("the session runs a study; pass your own copy as `study`");
    return;
  }
  if (!theirs) throw new PrivacyError("this device has a study, but the session runs none");
  const ours = study.canonical;
  if (theirs !== ours) {
    let same = 0;
    while (ours[same] === theirs[same]) same++;
    const start = Math.max(same - 30, 0);
    throw new PrivacyError(
      `the session's study is not this device's: it has ${quoted(theirs.slice(start))}, ` +
        `where the device's has ${quoted(ours.slice(start))}`,
    );
  }
  const needed = { ...study, clip: 1 };
  for (const name of /** @type {const} */ (["adjacency", "dim", "clip", "epsilon", "delta"])) {
    if (plan[name] !== needed[name]) {
      throw new PrivacyError(
        `the plan's ${name} is ${plan[name]}, and the study needs ${needed[name]}`,
      );
    }
  }
}

/**
 * The runs of rounds that take uploads.
 * @param {Field[]} runs @param {Binding} binding @param {number} rounds
 */
async function verifyPanels(runs, binding, rounds) {
  const panels = [];
  let last = 0;
  for (const run of runs) {
    const first = count(run.get("first"), last + 1, rounds);
    last = count(run.get("last"), first, rounds);
    const keys = run.get("trustees").items(0, 64);
    const panel = await binding.panel(
      keys.map((each) => ({
        id: each.get("id").text(),
        key: fromBase64(each.get("public_key").text()),
        signature: fromBase64(each.get("signature").text()),
      })),
    );
    panels.push({ first, last, ...panel });
  }
  return panels;
}
