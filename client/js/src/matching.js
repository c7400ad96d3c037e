// When two texts are the same name or category, and what number a value holds. These are the rules
// for a study's records in docs/protocol.md.

// The white space of Python, whose client these rules match.
const SPACE = "[\\p{White_Space}\\x1c-\\x1f]";
const SPACES = new RegExp(`${SPACE}+`, "gu");
const OUTER_SPACES = new RegExp(`^${SPACE}+|(?<!${SPACE})${SPACE}+$`, "gu");
const INVISIBLE = /[\ufeff\u200b\u200e\u200f]/g;
const BLANK = `(?:${SPACE}|${INVISIBLE.source})`;
const OUTER_BLANKS = new RegExp(`^${BLANK}+|(?<!${BLANK})${BLANK}+$`, "gu");
// A longer text could take minutes to fold, or overflow the stack, and the server would see either.
const START = /^.{0,1000}/su;
const PLAIN_NUMBER = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/;
// A comma is a decimal mark, unless it could be a thousands separator.
const CODE_NUMBER = /^[-+]?(\d+(\.\d*|,(?!\d{3}$)\d+)?|\.\d+)(e[-+]?\d{1,3})?$/;
const PADDED = /^(0\d+(\.\d+)?|\d+\.\d+0)$/;
const STAND_IN = /^(|na|n\/a|n\.a\.|<na>|[+-]?nan|nat|null|none|\\n|[-–—?.]+)$/i;
const SPREADSHEET_ERROR = /^(#[A-Z/0¡¿]+[!?]|#N\/[ABD]|#NV)$/;
// What a value is tried as, if it is not listed itself.
const ALIKE = new Map([
  ["text true", "1"],
  ["text false", "0"],
  ["number 1e0", "true"],
  ["number 0", "false"],
]);

/** @param {string} text */
export function trimmed(text) {
  return text.replace(OUTER_SPACES, "");
}

/**
 * As much of a record's key or value as is read.
 * @param {string} text
 */
export function cut(text) {
  return START.exec(text)?.[0] ?? "";
}

/**
 * What two spellings of one text have in common.
 * @param {string} text
 */
export function folded(text) {
  const visible = text.replace(INVISIBLE, "").normalize("NFKC");
  // JavaScript has no case folding. This makes the same letters equal, but for the dotless i.
  const fold = (/** @type {string} */ letter) => letter.toLowerCase().toUpperCase().toLowerCase();
  return trimmed(visible.replace(/[^ı]/gu, fold)).replace(SPACES, " ");
}

/**
 * A text's exact value as digits and an exponent, or else the folded text.
 * @param {string} key
 */
function valueKey(key) {
  const number = key.replaceAll("−", "-");
  if (!CODE_NUMBER.test(number)) return `text ${key}`;
  const [mantissa, exponent = "0"] = number.replace(/^[-+]/, "").split("e");
  const [whole, fraction = ""] = mantissa.split(/[.,]/);
  const digits = (whole + fraction).replace(/^0+/, "");
  const significant = digits.replace(/(?<!0)0+$/, "");
  if (!significant) return "number 0";
  const power = Number(exponent) - fraction.length + digits.length - significant.length;
  return `number ${number.startsWith("-") ? "-" : ""}${significant}e${power}`;
}

/**
 * What two entries of a study's list may not share. As codes, 01882 is not 1882.
 * @param {string} text
 */
export function listedKey(text) {
  const key = folded(text);
  return PADDED.test(key) ? `padded ${key}` : valueKey(key);
}

/**
 * Gives the function from a value to its level: its category's place, then (other), then (missing).
 * @param {string[][]} codes Those of each category. @param {string[]} missingCodes
 * @returns {(value: unknown) => number}
 */
export function levelReader(codes, missingCodes) {
  const other = codes.length;
  const missing = other + 1;
  /** @type {Map<string, number>} */
  const exact = new Map();
  /** @type {Map<string, number>} */
  const byValue = new Map();
  for (const [level, own] of [...codes, [], missingCodes].entries()) {
    for (const code of own) {
      const key = valueKey(folded(code));
      exact.set(listedKey(code), level);
      // A third spelling of two listed codes is neither.
      byValue.set(key, (byValue.get(key) ?? level) === level ? level : other);
    }
  }
  const levelOf = (/** @type {string} */ text) =>
    exact.get(listedKey(text)) ?? byValue.get(valueKey(folded(text)));
  return (value) => {
    const text = labelOf(value).replace(OUTER_BLANKS, "");
    const level = levelOf(text) ?? levelOf(ALIKE.get(valueKey(folded(text))) ?? text);
    return level ?? (STAND_IN.test(text) || SPREADSHEET_ERROR.test(text) ? missing : other);
  };
}

/** @param {unknown} value */
function labelOf(value) {
  if (typeof value === "number") {
    if (Math.abs(value) === Infinity) return value > 0 ? "inf" : "-inf";
    return Number.isInteger(value) && Math.abs(value) < 2 ** 64 ? `${BigInt(value)}` : `${value}`;
  }
  return ["string", "boolean", "bigint"].includes(typeof value) ? cut(`${value}`) : "";
}

/**
 * Gives the function from a value to its number, which is NaN if it is missing.
 * @param {string[]} missingCodes @returns {(value: unknown) => number}
 */
export function numberReader(missingCodes) {
  const keys = missingCodes.map((code) => valueKey(folded(code)));
  const numbers = keys.filter((key) => key.startsWith("number")).map((key) => Number(key.slice(7)));
  return (value) => {
    const text = folded(labelOf(value));
    let number = PLAIN_NUMBER.test(text) ? Number(text) : Number.NaN;
    if (text === "true" || text === "false") number = text === "true" ? 1 : 0;
    const isCode = numbers.includes(number) || keys.includes(`text ${text}`);
    return Number.isFinite(number) && !isCode ? number : Number.NaN;
  };
}
