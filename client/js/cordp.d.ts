export interface DeviceOptions {
  /** The address of `cordp serve --http`, or of its proxy. In a page it may be relative. */
  url: string | URL;
  /** The text of the trustees file. Ship it with your code: never fetch it from the server. */
  trustees: string;
  /** The text of the study file, which must set `adjacency`. Without it, `submit` takes vectors. */
  study?: string;
  /** The directory for the ledger, which Node needs. A browser ignores it, and uses IndexedDB. */
  state?: string;
  /** The most ε that this device spends, over all sessions and addresses. The default is 8. */
  maxEpsilon?: number;
  /** The δ that goes with `maxEpsilon`. The default is 1e-5. */
  maxDelta?: number;
  /**
   * The fewest colluding trustees that a plan must withstand. The default is the most that are
   * fewer than half, and at least 1.
   */
  minColluders?: number;
  /**
   * Accepts a plan that only hides a vector from being zero, which is weaker than hiding it from
   * any other vector. A study that has `adjacency = "zero-out"` accepts that by itself.
   */
  allowAdjacency?: "zero-out";
  /** How long one request may take, in milliseconds. The default is 30,000. */
  timeoutMs?: number;
}

/**
 * A person's numbers, texts and booleans, by the study's column names. Other keys are ignored. No
 * value is refused: one that is left out, null or unreadable is missing, a number outside its range
 * is clamped, and a category that is not listed counts as "(other)". `check` finds these.
 */
export type StudyRecord = object;

/** With a study: one record, or several that are averaged. Without one: a vector. */
export type Contribution = StudyRecord | readonly StudyRecord[] | ArrayLike<number>;

export interface Receipt {
  /** The record's round. It is null if the device has yet to learn it, or if there is none. */
  round: number | null;
  /**
   * - `stored`: the server has said that the upload is on its disk.
   * - `queued`: it is kept on the device, and `flush` and the next `submit` try again. A record
   *   that finds its period full waits too, until that closes.
   * - `already`: this period has a record of the device's, so this one is dropped.
   * - `late`: it is dropped, as its period is closed, full or not one of the session's, or the
   *   queue is full. If a reply was lost, the server may have counted it all the same.
   */
  status: "stored" | "queued" | "already" | "late";
}

/** One person's client. Those of one origin in a browser, or of one `state`, share a ledger. */
export class Device {
  /** Throws a ConfigError for an option that is not valid. It makes no request. */
  constructor(options: DeviceOptions);
  /**
   * Reports for the present period, after any records that are queued. If it rejects, nothing of
   * this record is left to send, unless the cause is a StateError.
   */
  submit(data: Contribution): Promise<Receipt>;
  /**
   * For development and tests: a sentence for each column that is left out, as by a misspelt key,
   * or is unreadable, outside its range or not a listed category. Write null for a value that is
   * missing on purpose. It sends and stores nothing, and throws an InputError as `submit` would.
   * The sentences have no value, but they tell of the record, so keep them on the device.
   */
  check(data: Contribution): string[];
  /**
   * Tries the queued records again, and gives a receipt for each, oldest first. With none, it makes
   * no request. It rejects as `submit` would have for any of them.
   */
  flush(): Promise<Receipt[]>;
  /** Why the latest call left a record queued, for whoever is debugging; or else null. */
  readonly queuedBecause: string | null;
}

/** The plan is outside the device's limits, the budget is spent, or the terms fail a check. */
export class PrivacyError extends Error {}
/** An option, the trustees file or the study is not valid. */
export class ConfigError extends Error {}
/** The data does not fit the study or the session. The message never has any of its values. */
export class InputError extends Error {}
/** The ledger cannot be read or written. It is never reset. */
export class StateError extends Error {}
/** The server has refused for good, or runs a session that a device cannot take part in. */
export class SessionError extends Error {}
