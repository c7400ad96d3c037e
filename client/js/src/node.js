// The package in Node. The ledger is a file in the `state` directory.
//
// Node has no lock that ends with its process, so the lock is a file too. A process makes one under
// a name of its own, and holds the lock if it then sees no other. It writes the new ledger into
// that very file, and renames it to the ledger's name. So anyone may remove a lock that seems
// abandoned: if its holder is alive after all, its rename fails, nothing is sent, and it retries.

import { mkdir, open, readdir, readFile, rename, rm } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { hex, randomBytes } from "./bytes.js";
import { Device as AnyDevice } from "./device.js";
import { StateError } from "./errors.js";

export * from "./errors.js";

const LEDGER = "device-ledger.json";
const LOCK = /^device-(\d+)-[0-9a-f]+\.lock$/;
const ABANDONED_MS = 20_000;

export class Device extends AnyDevice {
  /** @param {import("../cordp.js").DeviceOptions} options */
  constructor(options) {
    super(options, (state) => {
      if (!state.value) state.refuse("must name a directory, where the device keeps its ledger");
      return new Directory(resolve(state.text()));
    });
  }
}

export class Directory {
  /**
   * This object's changes take turns, in order.
   * @type {Promise<unknown>}
   */
  #latest = Promise.resolve();

  /** @param {string} path */
  constructor(path, abandonedMs = ABANDONED_MS) {
    this.name = path;
    this.abandonedMs = abandonedMs;
  }

  /** @param {(text: unknown) => Promise<string>} change */
  replace(change) {
    const done = this.#latest.then(() => this.#replace(change));
    this.#latest = done.catch(() => {});
    return done;
  }

  /** @param {(text: unknown) => Promise<string>} change */
  async #replace(change) {
    try {
      await makeDirectory(this.name);
      /**
       * When each lock of another's was first seen.
       * @type {Map<string, number>}
       */
      const seen = new Map();
      while (!(await this.#attempt(change, seen))) await sleep(1 + randomBytes(1)[0] / 8);
      // Even with no change, since whoever wrote what was read may have died before this step.
      await syncDirectory(this.name);
    } catch (error) {
      if (!(error instanceof Error && "syscall" in error)) throw error;
      throw new StateError(`cannot keep the ledger in ${this.name}: ${error.message}`);
    }
  }

  /**
   * Says whether it held the lock to the end.
   * @param {(text: unknown) => Promise<string>} change @param {Map<string, number>} seen
   */
  async #attempt(change, seen) {
    const own = `device-${process.pid}-${hex(randomBytes(8))}.lock`;
    const lock = join(this.name, own);
    const ledger = join(this.name, LEDGER);
    const file = await open(lock, "wx", 0o600);
    try {
      const others = (await readdir(this.name)).filter((name) => LOCK.test(name) && name !== own);
      if (others.length) {
        for (const name of others) await this.#removeIfAbandoned(name, seen);
        return false;
      }
      const text = await readFile(ledger, "utf8").catch(unlessAbsent);
      const changed = await change(text);
      if (changed === text) return true;
      await file.writeFile(changed);
      await file.sync();
      await file.close();
      return (await rename(lock, ledger).then(() => true, unlessAbsent)) ?? false;
    } finally {
      await file.close();
      await rm(lock, { force: true });
    }
  }

  /** @param {string} name @param {Map<string, number>} seen */
  async #removeIfAbandoned(name, seen) {
    const since = seen.get(name) ?? performance.now();
    seen.set(name, since);
    const isOld = performance.now() - since > this.abandonedMs;
    if (isOld || !isRunning(Number(LOCK.exec(name)?.[1]))) {
      await rm(join(this.name, name), { force: true });
    }
  }
}

/** @param {NodeJS.ErrnoException} error */
function unlessAbsent(error) {
  if (error.code !== "ENOENT") throw error;
  return undefined;
}

/** @param {number} pid */
function isRunning(pid) {
  try {
    return process.kill(pid, 0); // signal 0 only asks
  } catch (error) {
    return /** @type {NodeJS.ErrnoException} */ (error).code === "EPERM";
  }
}

/** @param {string} path */
async function makeDirectory(path) {
  const first = await mkdir(path, { recursive: true, mode: 0o700 });
  for (let made = path; first && made.length >= first.length; made = dirname(made)) {
    await syncDirectory(dirname(made));
  }
}

/**
 * Puts a directory's names on disk. Windows has no such call.
 * @param {string} path
 */
async function syncDirectory(path) {
  if (process.platform === "win32") return;
  const directory = await open(path, "r");
  try {
    await directory.sync();
  } finally {
    await directory.close();
  }
}
