// The device's own trustees file, and the check of a round's panel against it: "Verifying the
// trustees' keys" and "A smaller panel" in docs/protocol.md.

import { byCodePoint, fromBase64, hex, joined, sha256, u64 } from "./bytes.js";
import { ConfigError, PrivacyError } from "./errors.js";
import { quoted } from "./field.js";

/** @import { Bytes } from "./bytes.js" */
/** @typedef {{ id: string, identity: Bytes }} Trustee */
/** @typedef {{ id: string, key: Bytes, signature: Bytes }} TrusteeKey */
/** @typedef {{ seats: { place: number, key: Bytes }[], salt: Bytes, keysDigest: Bytes }} Panel */

const FIELD_PRIME = 2n ** 255n - 19n;
// Every private key maps these points, and no others, to a secret of zeros.
const LOW_ORDER = [
  0n,
  1n,
  FIELD_PRIME - 1n,
  0x00b8495f16056286fdb1329ceb8d09da6ac49ff1fae35616aeb8413b7c7aebe0n,
  0x57119fd0dd4e22d8868e1c58c45c44045bef839c55b1d0b1248c50a3bc959c5fn,
];

/**
 * The trustees, in the order of their places.
 * @param {string} text @returns {Trustee[]}
 */
export function readTrustees(text) {
  /** @type {Map<string, string>} */
  const keys = new Map();
  const lines = text.replaceAll("\ufeff", "").split(/\r\n?|\n/);
  for (const [index, line] of lines.entries()) {
    if (/^\s*(#|$)/.test(line)) continue;
    const place = `the trustees file, line ${index + 1}`;
    const [, key, id] = /^cordp-ed25519-v1\s+(\S+)\s+(\P{C}+)$/u.exec(line.trim()) ?? [];
    if (!id || fromBase64(key).length !== 32 || joined(id).length > 128) {
      throw new ConfigError(
        `${place}: expected "cordp-ed25519-v1 KEY ID"; is this the file's text?`,
      );
    }
    if ((keys.get(id) ?? key) !== key) {
      throw new ConfigError(`${place}: ${quoted(id)} has a second key`);
    }
    keys.set(id, key);
  }
  const trustees = Array.from(keys, ([id, key]) => ({ id, identity: fromBase64(key) }));
  if (trustees.length < 2 || trustees.length > 64) {
    throw new ConfigError(`the trustees file must list 2 to 64 trustees, not ${trustees.length}`);
  }
  if (new Set(trustees.map(({ identity }) => hex(identity))).size < trustees.length) {
    throw new ConfigError("the trustees file lists one key under two ids");
  }
  return trustees.sort((one, other) => byCodePoint(one.id, other.id));
}

/** @param {Trustee[]} trustees */
export function trusteesDigest(trustees) {
  return sha256(
    "cordp/v2/members",
    ...trustees.flatMap(({ id, identity }) => [identity, id, "\0"]),
  );
}

/** What the trustees sign: one session, with its plan, its periods and the trustees file. */
export class Binding {
  /**
   * Many panels have the same keys, and each is verified once.
   * @type {Set<string>}
   */
  #verified = new Set();

  /** @param {Bytes} digest @param {Trustee[]} trustees @param {number} maxColluders */
  constructor(digest, trustees, maxColluders) {
    this.digest = digest;
    this.trustees = trustees;
    this.maxColluders = maxColluders;
  }

  /**
   * Verifies a round's trustees and their keys.
   * @param {TrusteeKey[]} offered @returns {Promise<Panel>}
   */
  async panel(offered) {
    const places = offered.map(({ id }) => this.trustees.findIndex((it) => it.id === id));
    // A colluder that could sit twice would take the seat of an honest trustee.
    if (places.some((place, index) => place <= (places[index - 1] ?? -1))) {
      throw new PrivacyError(
        "the server's trustees are not those of the trustees file, each at most once and in order",
      );
    }
    if (places.length <= this.maxColluders) {
      throw new PrivacyError(
        `the round's panel has ${places.length} trustee(s), and needs more than the ` +
          `${this.maxColluders} that may collude`,
      );
    }
    for (const [index, each] of offered.entries()) await this.#checkKey(each, places[index]);
    const keys = offered.map(({ key }) => key);
    if (new Set(keys.map(hex)).size < keys.length) {
      throw new PrivacyError("two trustees have the same key");
    }
    const isWhole = places.length === this.trustees.length;
    const salt = isWhole ? this.digest : await sha256("cordp/v4/panel", this.digest, u64(places));
    return {
      seats: keys.map((key, index) => ({ place: places[index], key })),
      salt,
      keysDigest: await sha256("cordp/v3/trustee-keys", salt, ...keys),
    };
  }

  /** @param {TrusteeKey} offered @param {number} place */
  async #checkKey({ id, key, signature }, place) {
    const name = `${place} ${hex(key)} ${hex(signature)}`;
    if (this.#verified.has(name)) return;
    const { identity } = this.trustees[place];
    const verifier = await crypto.subtle
      .importKey("raw", identity, "Ed25519", false, ["verify"])
      .catch(() => {
        throw new ConfigError("this WebCrypto cannot read an Ed25519 key; is the browser too old?");
      });
    const claim = joined("cordp/v3/trustee-key", this.digest, key, id);
    if (key.length !== 32 || !(await crypto.subtle.verify("Ed25519", verifier, signature, claim))) {
      throw new PrivacyError(
        `trustee ${quoted(id)} has not signed the key given for it, for this session, plan, ` +
          "periods and trustees file; do all parties hold the same file?",
      );
    }
    const point = BigInt(`0x${hex(key.slice().reverse())}`);
    if (point >= FIELD_PRIME || LOW_ORDER.includes(point)) {
      throw new PrivacyError(`the key of trustee ${quoted(id)} is not canonical, or has low order`);
    }
    this.#verified.add(name);
  }
}
