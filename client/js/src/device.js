// The way of a record: into the ledger's queue, then the terms, then each upload in turn.
// cordp.d.ts documents the public names. No lock is held while a request is under way.

import { base64, f64, fromBase64, hex, randomBytes, sha256 } from "./bytes.js";
import { ConfigError, SessionError } from "./errors.js";
import { Field } from "./field.js";
import { Door, Unavailable } from "./http.js";
import { update } from "./ledger.js";
import { dropClosed, enqueue, finish, nextUpload, receiptOf, sortOffline } from "./queue.js";
import { plainVector, studyDoubts, studyVector } from "./records.js";
import { readStudy } from "./study.js";
import { verifyTerms } from "./terms.js";
import { readTrustees, trusteesDigest } from "./trustees.js";

/** @import * as api from "../cordp.js" */
/** @import { Ledger, Storage } from "./ledger.js" */

const OPTIONS = [
  ...["url", "trustees", "study", "state", "maxEpsilon", "maxDelta", "minColluders"],
  ...["allowAdjacency", "timeoutMs"],
];
const NO_PANEL =
  "the record's round takes no uploads: it may be full, the trustees away, or this clock wrong";

/** @implements {api.Device} */
export class Device {
  /** @type {string | null} */
  queuedBecause = null;
  #door;
  #trustees;
  #study;
  #limits;
  #storage;

  /** @param {api.DeviceOptions} given @param {(state: Field) => Storage} openStorage */
  constructor(given, openStorage) {
    const options = new Field(given, "options", ConfigError);
    options.keys(OPTIONS);
    const url = given.url instanceof URL ? given.url.href : options.get("url").text();
    this.#door = new Door(url, options.get("timeoutMs").or(30_000).number(1, 3_600_000));
    this.#trustees = readTrustees(options.get("trustees").text());
    const study = options.get("study");
    this.#study = study.isGiven ? readStudy(study.text()) : null;
    const optIn = options.get("allowAdjacency");
    const adjacency = optIn.isGiven ? optIn.oneOf(["zero-out"]) : this.#study?.adjacency;
    const minority = Math.max(1, Math.floor((this.#trustees.length - 1) / 2));
    this.#limits = {
      maxEpsilon: options.get("maxEpsilon").or(8).number(1e-6, 1e6),
      maxDelta: options.get("maxDelta").or(1e-5).number(1e-18, 0.999999),
      minColluders: options.get("minColluders").or(minority).whole(1, 63),
      allowsZeroOut: adjacency === "zero-out",
    };
    this.#storage = openStorage(options.get("state"));
  }

  /** @param {api.Contribution} data */
  async submit(data) {
    const madeMs = Date.now();
    const vector = this.#study ? studyVector(this.#study, data) : plainVector(data);
    const channel = await this.#channel();
    const id = hex(randomBytes(8));
    const entry = {
      id,
      channel,
      limits: this.#limits,
      madeMs,
      round: null,
      closesMs: null,
      dim: vector.length,
      data: base64(f64(vector)),
    };
    const ids = await update(this.#storage, (ledger) => {
      dropClosed(ledger, madeMs);
      enqueue(ledger, { ...entry });
      return waiting(ledger, channel);
    });
    try {
      const receipts = await this.#send(ids, channel);
      return accepted(receipts[ids.indexOf(id)]);
    } catch (error) {
      // The caller is told that this record has failed, so no later call may send it.
      await update(this.#storage, (ledger) => {
        const left = ledger.queue.find((each) => each.id === id);
        if (left) finish(ledger, left, "late");
      });
      throw error;
    }
  }

  /** @param {api.Contribution} data */
  check(data) {
    if (this.#study) return studyDoubts(this.#study, data);
    plainVector(data);
    return [];
  }

  async flush() {
    const channel = await this.#channel();
    const ids = await update(this.#storage, (ledger) => {
      const before = waiting(ledger, channel);
      dropClosed(ledger, Date.now());
      return before;
    });
    return (await this.#send(ids, channel)).map(accepted);
  }

  /** A queued record goes only to the address, trustees and study that it was made for. */
  async #channel() {
    if (!globalThis.crypto?.subtle) {
      throw new ConfigError("there is no WebCrypto here; a page has it only on HTTPS or localhost");
    }
    const subject = JSON.stringify([this.#door.url, this.#study?.canonical ?? ""]);
    return hex(await sha256(await trusteesDigest(this.#trustees), subject));
  }

  /**
   * Sends what it can of these records. Any that is queued later waits for terms that are newer.
   * @param {string[]} ids @param {string} channel
   */
  async #send(ids, channel) {
    let cause = NO_PANEL;
    try {
      const isWaiting = (/** @type {Ledger} */ { queue }) =>
        queue.some(({ id }) => ids.includes(id));
      if (await update(this.#storage, isWaiting)) await this.#uploadAll(ids, channel);
    } catch (error) {
      if (!(error instanceof Unavailable)) throw error;
      cause = error.message;
      await update(this.#storage, (ledger) => sortOffline(ledger, ids, channel, Date.now()));
    }
    const receipts = await update(this.#storage, (it) => ids.map((id) => receiptOf(it, id)));
    const isQueued = receipts.some((each) => "status" in each && each.status === "queued");
    this.queuedBecause = isQueued ? cause : null;
    return receipts;
  }

  /** @param {string[]} ids @param {string} channel */
  async #uploadAll(ids, channel) {
    const limits = this.#limits;
    const terms = await verifyTerms(await this.#door.terms(), this.#trustees, this.#study, limits);
    for (;;) {
      const entry = await update(this.#storage, (ledger) =>
        nextUpload(ledger, ids, channel, terms, limits, Date.now()),
      );
      if (!entry) return;
      const end = await this.#door.upload(fromBase64(entry.data)).catch((error) => {
        if (error instanceof SessionError) return error;
        throw error;
      });
      await update(this.#storage, (ledger) => finish(ledger, entry, end));
    }
  }
}

/**
 * The ids of a channel's records, oldest first.
 * @param {Ledger} ledger @param {string} channel
 */
function waiting(ledger, channel) {
  return ledger.queue.filter((entry) => entry.channel === channel).map(({ id }) => id);
}

/** @param {api.Receipt | Error} receipt */
function accepted(receipt) {
  if (receipt instanceof Error) throw receipt;
  return receipt;
}
