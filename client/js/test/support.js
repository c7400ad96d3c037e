// A server that a test can make lie, with trustees whose keys the test holds.

import { createPrivateKey, createPublicKey, randomBytes, sign } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Device } from "cordp";
import { joined, sha256, u64 } from "../src/bytes.js";
import { Field } from "../src/field.js";
import { planDigest, readPlan } from "../src/plan.js";
import { readTrustees, trusteesDigest } from "../src/trustees.js";

const root = new URL("../../../", import.meta.url);
export const projectFile = (path) => readFileSync(new URL(path, root), "utf8");
export const VECTORS = JSON.parse(projectFile("docs/test-vectors.json"));
export const DAY = 86_400_000;
export const START = Date.UTC(2027, 0, 1);
export const HEAD_BYTES = 89;
export const VECTOR = [0.3, 0, -0.4, 0, 0, 0.5];
/** Private enough for 10 rounds at ε = 8. */
export const PLAN = {
  ...{ clients: 5, min_responders: 4, max_colluders: 1, dim: 6, rounds: 10 },
  ...{ epsilon: 8, delta: 1e-5, clip: 1, bytes_per_value: 2, step: 0.125, trustees: 3 },
  ...{ own_variance: 1, pair_variance: 160, trustee_variance: 8 },
};

export const bytes = (text) => new Uint8Array(Buffer.from(text, "hex"));
export const asBase64 = (text) => Buffer.from(text, "hex").toString("base64");
export const planOf = (plan) => readPlan(new Field(plan, "plan", Error));

function privateKey(algorithm, fill) {
  const start = Buffer.from(`302e020100300506032b65${algorithm}04220420`, "hex");
  const key = Buffer.concat([start, Buffer.alloc(32, fill)]);
  return createPrivateKey({ key, format: "der", type: "pkcs8" });
}

const publicBytes = (key) =>
  Buffer.from(createPublicKey(key).export({ format: "jwk" }).x, "base64");

export const TRUSTEES = ["alpha", "beta", "gamma"].map((id, place) => {
  const [identity, secret] = [privateKey("70", place + 1), privateKey("6e", place + 9)];
  return { id, place, identity, secret, key: publicBytes(secret) };
});
export const FILE = TRUSTEES.map(
  ({ id, identity }) => `cordp-ed25519-v1 ${publicBytes(identity).toString("base64")} ${id}\n`,
).join("");

export function temporary(t) {
  const path = mkdtempSync(join(tmpdir(), "cordp-"));
  t.after(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

/** Its periods are days, each of which takes uploads for three more. */
export class Server {
  sessionId = randomBytes(16);
  plan = PLAN;
  periods = { start_ms: START, every_ms: DAY, late_ms: 3 * DAY };
  study = undefined;
  open = [[1, 1]];
  panel = TRUSTEES;
  isDown = false;
  requests = [];
  /** Every body that came, and how it is answered. */
  uploads = [];
  answer = (response) => reply(response, 200, { status: "stored" });
  announce = (response, document) => reply(response, 200, document);

  /** Starts one, and sets the clock to the first day. */
  static async start(t, changes = {}) {
    const server = Object.assign(new Server(), changes);
    const http = createServer((request, response) => server.#serve(request, response));
    await once(http.listen(0, "127.0.0.1"), "listening");
    t.after(() => {
      http.close();
      http.closeAllConnections();
    });
    server.url = `http://127.0.0.1:${http.address().port}/app`;
    server.state = join(temporary(t), "state");
    const now = t.mock.method(Date, "now");
    server.setClock = (day) => now.mock.mockImplementation(() => START + (day - 0.5) * DAY);
    server.setClock(1);
    return server;
  }

  /** Moves the device's clock and the server's periods to this day. */
  goTo(day) {
    this.setClock(day);
    this.open = [[Math.max(1, day - 3), Math.min(day, this.plan.rounds)]];
  }

  options(changes) {
    return { url: this.url, trustees: FILE, state: this.state, ...changes };
  }

  /** A new object each time, as after a restart. */
  device(changes) {
    return new Device(this.options(changes));
  }

  get rounds() {
    return this.uploads.map((body) => Number(body.readBigUInt64LE(17)));
  }

  get ledgerPath() {
    return join(this.state, "device-ledger.json");
  }

  get ledger() {
    return JSON.parse(readFileSync(this.ledgerPath, "utf8")).ledger;
  }

  async binding() {
    const digests = [await planDigest(planOf(this.plan)), await trusteesDigest(readTrustees(FILE))];
    if (!this.periods) return sha256("cordp/v3/session", this.sessionId, ...digests);
    return sha256("cordp/v6/session", this.sessionId, ...digests, u64(Object.values(this.periods)));
  }

  async document() {
    const binding = await this.binding();
    const trustees = this.panel.map(({ id, identity, key }) => {
      const signature = sign(null, joined("cordp/v3/trustee-key", binding, key, id), identity);
      return { id, public_key: key.toString("base64"), signature: signature.toString("base64") };
    });
    const { plan, periods, study } = this;
    const terms = { session_id: this.sessionId.toString("base64"), plan, periods, study };
    const panels = this.open.map(([first, last]) => ({ first, last, trustees }));
    return { format: "cordp-terms", version: 1, terms, panels };
  }

  async #serve(request, response) {
    this.requests.push(request);
    if (this.isDown) return request.socket.destroy();
    if (request.method === "GET") return this.announce(response, await this.document());
    const parts = await request.toArray().catch(() => null); // its sender may have been killed
    if (!parts) return;
    this.uploads.push(Buffer.concat(parts));
    this.answer(response);
  }
}

export function reply(response, status, body, headers = {}) {
  response.writeHead(status, headers).end(typeof body === "string" ? body : JSON.stringify(body));
}

export const refusing = (status, reason) => (response) =>
  reply(response, status, { reason, message: "No." });
