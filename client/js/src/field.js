// Typed access to values from outside: the options, a study file, and the server's terms.

/**
 * The start of a text, safe for a one-line message.
 * @param {string} text
 */
export function quoted(text, most = 60) {
  const start = text.length > most ? `${text.slice(0, most)}...` : text;
  return `"${start.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, "?")}"`;
}

/** @param {unknown} value @returns {value is Record<string, unknown>} */
export function isTable(value) {
  return Object.prototype.toString.call(value) === "[object Object]";
}

/** A value, and the key that it has. A refusal gives the key and the cause. */
export class Field {
  /** @param {unknown} value @param {string} key @param {new (message: string) => Error} error */
  constructor(value, key, error) {
    this.value = value;
    this.key = key;
    this.error = error;
  }

  get isGiven() {
    return this.value !== undefined;
  }

  /** @param {string} cause @returns {never} */
  refuse(cause) {
    throw new this.error(`${this.key} ${cause}`);
  }

  /** @param {unknown} value Another value, under the same key. */
  holding(value) {
    return new Field(value, this.key, this.error);
  }

  /** @param {unknown} fallback */
  or(fallback) {
    return this.isGiven ? this : this.holding(fallback);
  }

  /** @param {string} name */
  get(name) {
    const table = isTable(this.value) ? this.value : this.refuse("must be a table of keys");
    const key = `${this.key}.${/^[\w-]{1,60}$/.test(name) ? name : quoted(name)}`;
    return new Field(Object.hasOwn(table, name) ? table[name] : undefined, key, this.error);
  }

  /**
   * A table's keys, of which none may be outside `known`.
   * @param {string[]} [known]
   */
  keys(known) {
    const names = isTable(this.value) ? Object.keys(this.value) : this.refuse("must be a table");
    for (const name of names) {
      if (known && !known.includes(name)) {
        this.get(name).refuse(`is not a key that a device takes; it takes ${known.join(", ")}`);
      }
    }
    return names;
  }

  /**
   * A list's entries. One that is left out is empty.
   * @param {number} fewest @param {number} most
   */
  items(fewest, most) {
    const list = this.or([]).value;
    if (!Array.isArray(list) || list.length < fewest || list.length > most) {
      this.refuse(`must be a list of ${fewest === most ? most : `${fewest} to ${most}`} entries`);
    }
    return list.map((value) => this.holding(value));
  }

  /**
   * NaN is in no range, and −0 becomes 0.
   * @param {number} low @param {number} high
   */
  number(low, high) {
    const value = typeof this.value === "bigint" ? Number(this.value) : this.value;
    if (typeof value !== "number" || !(low <= value && value <= high)) {
      this.refuse(`must be a number from ${low} to ${high}`);
    }
    return value + 0;
  }

  /** @param {number} low @param {number} high */
  whole(low, high) {
    if (!Number.isInteger(this.value)) {
      this.refuse(`must be a whole number from ${low} to ${high}`);
    }
    return this.number(low, high);
  }

  text() {
    return typeof this.value === "string" ? this.value : this.refuse("must be text");
  }

  flag() {
    const value = this.or(false).value;
    return typeof value === "boolean" ? value : this.refuse("must be true or false");
  }

  /** @template {string} T @param {T[]} choices */
  oneOf(choices) {
    const choice = choices.find((each) => each === this.value);
    return choice ?? this.refuse(`must be "${choices.join('" or "')}"`);
  }
}
