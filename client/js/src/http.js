// The two requests of "HTTP" in docs/protocol.md. Neither carries anything of the device's.

import { ConfigError, SessionError } from "./errors.js";
import { isTable, quoted } from "./field.js";

/** @import { Bytes } from "./bytes.js" */

const MOST_TERMS_BYTES = 8 * 2 ** 20;
const MOST_REPLY_BYTES = 2 ** 14;

/** No answer of the server's, or one that means "not now". What was to be sent stays queued. */
export class Unavailable extends Error {}

export class Door {
  /** @param {string} url @param {number} timeoutMs */
  constructor(url, timeoutMs) {
    const address = parsedUrl(url);
    if (!address || !["https:", "http:"].includes(address.protocol)) {
      throw new ConfigError("options.url must be an address such as https://example.org/cordp");
    }
    if (address.username || address.password || address.search || address.hash) {
      throw new ConfigError(
        "options.url must have no user, query or fragment, which could mark this device",
      );
    }
    this.url = `${address.origin}${address.pathname.replace(/\/?$/, "/")}`;
    this.timeoutMs = timeoutMs;
  }

  /** The terms, which have yet to be verified. */
  async terms() {
    const { status, reply } = await this.#request("v1/terms", MOST_TERMS_BYTES);
    if (status === 200 && reply.format === "cordp-terms") return reply;
    throw failure(`${this.url}v1/terms`, status, reply);
  }

  /** @param {Bytes} body @returns {Promise<"stored" | "late">} */
  async upload(body) {
    const { status, reply } = await this.#request("v1/upload", MOST_REPLY_BYTES, body);
    if (status === 200 && reply.status === "stored") return "stored";
    if (status === 410 && (reply.reason === "LATE" || reply.reason === "FULL")) return "late";
    throw failure(`${this.url}v1/upload`, status, reply);
  }

  /** @param {string} path @param {number} mostBytes @param {Bytes} [body] */
  async #request(path, mostBytes, body) {
    const stop = new AbortController();
    const timer = setTimeout(() => stop.abort(), this.timeoutMs);
    try {
      const response = await fetch(this.url + path, {
        method: body ? "POST" : "GET",
        body,
        // A cookie, a cached reply, its validator or a redirect could each mark this device.
        credentials: "omit",
        cache: "no-store",
        redirect: "error",
        referrerPolicy: "no-referrer",
        headers: { "Accept-Language": "*" }, // in place of the user's languages
        signal: stop.signal,
      });
      return { status: response.status, reply: await jsonOf(response, mostBytes) };
    } catch (error) {
      const cause = stop.signal.aborted ? `none came in ${this.timeoutMs} ms` : causeOf(error);
      throw new Unavailable(`${this.url}${path} gave no reply: ${cause}`);
    } finally {
      clearTimeout(timer);
      stop.abort(); // ends a reply that was too long to read
    }
  }
}

/**
 * Node says why `fetch` failed. A browser tells only its console.
 * @param {unknown} error
 */
function causeOf(error) {
  const cause = /** @type {{ cause?: { code?: string, message?: string } }} */ (error).cause;
  if (cause) return quoted([cause.code, cause.message].filter(Boolean).join(": "), 200);
  return (
    "the server or the network is down, the certificate is not trusted, or the request was " +
    "redirected or blocked, as by --origin; the browser's console says which"
  );
}

/** @param {string} url */
function parsedUrl(url) {
  try {
    return new URL(url, globalThis.location?.href);
  } catch {
    return null;
  }
}

/**
 * The reply's object; an empty one if it is too long, or is, say, a portal's page.
 * @param {Response} response @param {number} mostBytes @returns {Promise<Record<string, unknown>>}
 */
async function jsonOf(response, mostBytes) {
  if (!response.body) return {};
  const reader = response.body.getReader();
  const decoder = new TextDecoder();
  let text = "";
  let size = 0;
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    size += part.value.length;
    if (size > mostBytes) return {};
    text += decoder.decode(part.value, { stream: true });
  }
  try {
    const reply = JSON.parse(text);
    return isTable(reply) ? reply : {};
  } catch {
    return {};
  }
}

/** @param {string} url @param {number} status @param {Record<string, unknown>} reply */
function failure(url, status, { reason, message }) {
  if (typeof reason !== "string" || !/^[A-Z_]{1,40}$/.test(reason) || typeof message !== "string") {
    const advice = status >= 500 ? "is the server behind that proxy running?" : "check the url";
    return new Unavailable(`${url} gave HTTP ${status}, and no reply of cordp's; ${advice}`);
  }
  const text = `the server refused ${url} with ${reason}: ${quoted(message, 400)}`;
  const isFinal = status >= 400 && status < 500 && ![408, 425, 429].includes(status);
  return isFinal ? new SessionError(text) : new Unavailable(text);
}
