// The package in a page or a worker. The ledger is in IndexedDB, under a Web Lock.

import { Device as AnyDevice } from "./device.js";
import { StateError } from "./errors.js";

export * from "./errors.js";

const DATABASE = "cordp";
const STORE = "state";
const KEY = "ledger";
const LOCK = "cordp-ledger";
const LOCK_WAIT_MS = 60_000;

export class Device extends AnyDevice {
  /** @param {import("../cordp.js").DeviceOptions} options */
  constructor(options) {
    super(options, () => ({ name: `the IndexedDB database "${DATABASE}"`, replace }));
  }
}

/** @type {import("./ledger.js").Storage["replace"]} */
async function replace(change) {
  const release = await stored(lock);
  let database;
  try {
    const opened = await stored(open);
    database = opened;
    for (;;) {
      const text = await stored(() =>
        resultOf(opened.transaction(STORE).objectStore(STORE).get(KEY)),
      );
      const changed = await change(text);
      if (changed === text || (await stored(() => write(opened, text, changed)))) return;
    }
  } finally {
    database?.close();
    release();
  }
}

/**
 * Any failure of the browser's storage is a StateError.
 * @template T @param {() => Promise<T>} step
 */
async function stored(step) {
  try {
    return await step();
  } catch (error) {
    throw new StateError(
      `a device needs IndexedDB and Web Locks for its ledger, and they failed here: ${error}`,
    );
  }
}

/**
 * Waits for the lock that all tabs share.
 * @returns {Promise<() => void>} What releases it.
 */
function lock() {
  return new Promise((resolve, reject) => {
    const hold = () => new Promise((release) => resolve(() => release(null)));
    const signal = AbortSignal.timeout(LOCK_WAIT_MS);
    navigator.locks.request(LOCK, { signal }, hold).catch(reject);
  });
}

function open() {
  const request = indexedDB.open(DATABASE, 1);
  request.onupgradeneeded = () => request.result.createObjectStore(STORE);
  return resultOf(request);
}

/** @template T @param {IDBRequest<T>} request @returns {Promise<T>} */
function resultOf(request) {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

/**
 * Writes only over the text that was read: a tab that closes gives up its lock, while its last
 * write may still be on the way. Says whether it wrote.
 * @param {IDBDatabase} database @param {unknown} text @param {string} changed
 * @returns {Promise<boolean>}
 */
function write(database, text, changed) {
  return new Promise((resolve, reject) => {
    const transaction = database.transaction(STORE, "readwrite", { durability: "strict" });
    const store = transaction.objectStore(STORE);
    const present = store.get(KEY);
    present.onsuccess = () => {
      if (present.result === text) store.put(changed, KEY);
    };
    transaction.oncomplete = () => resolve(present.result === text);
    transaction.onabort = () => reject(transaction.error);
  });
}
