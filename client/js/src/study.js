// The device's own copy of a study file, which gives its canonical text and its vector's layout.
// A key that is not read here is refused, so there are no expressions, models or stages.

import { parse, TomlError } from "smol-toml";
import { byCodePoint } from "./bytes.js";
import { canonicalText, floatText } from "./canonical.js";
import { ConfigError } from "./errors.js";
import { Field, isTable, quoted } from "./field.js";
import { layOut } from "./layout.js";
import { folded, levelReader, listedKey, numberReader, trimmed } from "./matching.js";

/** @typedef {ReturnType<typeof readStudy>} Study */
/**
 * @typedef {object} AnyColumn
 * @property {string} name
 * @property {number} weight
 * @property {(value: unknown) => number} read Gives a measure's number, or a factor's level.
 * @property {object} document As the canonical text has it.
 */
/** @typedef {AnyColumn & { low: number, high: number, std: boolean, bins: number }} Measure */
/** @typedef {AnyColumn & { categories: number }} Factor */
/** @typedef {Measure | Factor} Column */
/** @typedef {{ first: Factor, second: Factor, weight: number }} Crosstab */

const KEYS = ["version", "adjacency", "epsilon", "delta", "group_by", "columns", "crosstab"];
// Among a range's codes for missing, these stand for the numbers too.
const TRUTHS = new Map([
  ["true", "1"],
  ["false", "0"],
]);
const QUANTILE_BINS = 40; // for quantiles that are asked for without a histogram
const MOST_CHARACTERS = 2 ** 20;
const MOST_LISTED = 100;
const MOST_CATEGORIES = 10_000;

/** @param {string} text */
export function readStudy(text) {
  const root = new Field(parsedToml(text), "study", ConfigError);
  if (root.get("version").or(3).value !== 3) root.get("version").refuse("must be 3, for a device");
  const adjacency = root.get("adjacency").oneOf(["replace", "zero-out"]);
  root.keys(KEYS);
  const epsilon = root.get("epsilon").number(1e-6, 1e6);
  const delta = root.get("delta").or(1e-6).number(1e-18, 0.999999);
  const columns = readColumns(root.get("columns"));
  const groupBy = readFactors(root.get("group_by"), 0, MOST_LISTED, columns);
  const tables = root.get("crosstab").items(0, MOST_LISTED);
  const crosstabs = tables.map((table) => readCrosstab(table, columns));
  const canonical = canonicalText({
    version: 3n,
    adjacency,
    epsilon,
    delta,
    group_by: groupBy.map(({ name }) => name),
    columns: Object.fromEntries(columns.map(({ name, document }) => [name, document])),
    crosstab: crosstabs.map((it) => ({
      columns: [it.first.name, it.second.name],
      weight: it.weight,
    })),
    correlation: null,
    person: null,
    regression: [],
    stages: null,
    survival: [],
    where: null,
  });
  return { canonical, adjacency, epsilon, delta, columns, ...layOut(columns, groupBy, crosstabs) };
}

/** @param {string} text */
function parsedToml(text) {
  if (text.length > MOST_CHARACTERS) {
    throw new ConfigError("the study is too long for a study file");
  }
  try {
    const lines = text.replace(/\r\n?/g, "\n").replace(/^\ufeff+/, "");
    return parse(lines, { integersAsBigInt: "asNeeded" });
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const cause = error.message.split("\n")[0];
    throw new ConfigError(`study must be a study file's text; in line ${error.line}: ${cause}`);
  }
}

/**
 * In the order of their names.
 * @param {Field} field @returns {Column[]}
 */
function readColumns(field) {
  const keys = field.keys();
  if (!keys.length || keys.length > 1000) field.refuse("must have from 1 to 1000 columns");
  const columns = keys.map((key) => readColumn(label(field.holding(key)), field.get(key)));
  const names = columns.map(({ name }) => name);
  if (!names.every(folded)) field.refuse("has a column with no name");
  refuseRepeats(field, names, folded);
  return columns.sort((one, other) => byCodePoint(one.name, other.name));
}

/** @param {string} name @param {Field} field @returns {Column} */
function readColumn(name, field) {
  const kind = ["range", "categories", "edges"].find((key) => field.get(key).isGiven);
  if (!kind) return field.refuse("needs a range, categories or edges");
  field.keys([
    kind,
    "missing",
    "weight",
    ...(kind === "range" ? ["std", "bins", "quantiles"] : []),
  ]);
  const missing = sortedLabels(field.get("missing").items(0, MOST_LISTED));
  const weight = field.get("weight").value === 0 ? 0 : readWeight(field);
  const reader = kind === "range" ? readMeasure : kind === "edges" ? readBands : readCategories;
  const column = reader(field, missing);
  return { ...column, name, weight, document: { ...column.document, missing, weight } };
}

/** @param {Field} field */
function readWeight(field) {
  return field.get("weight").or(1).number(1e-3, 1e3);
}

/** @param {Field} field @param {string[]} missing */
function readMeasure(field, missing) {
  const range = field.get("range");
  const [low, high] = range.items(2, 2).map((end) => end.number(-1e50, 1e50));
  if (high - low < Math.max(1e-50, 1e-9 * Math.abs(high))) {
    range.refuse("must be [low, high], with low well below high");
  }
  const std = field.get("std").flag();
  const bins = field.get("bins").isGiven ? field.get("bins").whole(1, 1000) : 0;
  const listed = field.get("quantiles").items(0, MOST_LISTED);
  const quantiles = [...new Set(listed.map((each) => each.number(0, 1)))].sort((a, b) => a - b);
  if (quantiles.includes(0) || quantiles.includes(1)) {
    field.get("quantiles").refuse("must lie between 0 and 1");
  }
  return {
    low,
    high,
    std,
    bins: bins || (quantiles.length ? QUANTILE_BINS : 0),
    read: numberReader(missing.map((code) => TRUTHS.get(folded(code)) ?? code)),
    document: { range: [low, high], std, bins: bins ? BigInt(bins) : null, quantiles },
  };
}

/** @param {Field} field @param {string[]} missing */
function readBands(field, missing) {
  const listed = field.get("edges");
  const edges = listed.items(2, 1001).map((edge) => edge.number(-1e50, 1e50));
  if (edges.some((edge, index) => index > 0 && edge <= edges[index - 1])) {
    listed.refuse("must rise from each to the next");
  }
  const categories = edges.length - 1;
  const numberOf = numberReader(missing);
  const read = (/** @type {unknown} */ value) => {
    const number = numberOf(value);
    if (Number.isNaN(number)) return categories + 1;
    if (number < edges[0] || number > edges[categories]) return categories;
    return edges.slice(1, -1).filter((edge) => edge <= number).length;
  };
  return { categories, read, document: { edges } };
}

/** @param {Field} field @param {string[]} missing */
function readCategories(field, missing) {
  const listed = field.get("categories");
  const entries = isTable(listed.value) ? [listed] : listed.items(1, MOST_CATEGORIES);
  const recoded = isTable(entries[0].value) ? entries.flatMap(readRecoded) : null;
  const names = recoded ? recoded.map(({ name }) => name) : entries.map(label);
  const codes = recoded ? recoded.map(({ codes }) => codes) : names.map((name) => [name]);
  if (!names.length) listed.refuse("must have a category");
  refuseRepeats(listed, [...names, "(other)", "(missing)"], listedKey);
  refuseRepeats(field, codes.flat(), listedKey);
  const keys = new Set(codes.flat().map(listedKey));
  if (missing.some((code) => keys.has(listedKey(code)))) {
    field.get("missing").refuse("has one of the categories");
  }
  const categories = recoded ? recoded.map(({ name, codes }) => ({ [name]: codes })) : names;
  return { categories: names.length, read: levelReader(codes, missing), document: { categories } };
}

/**
 * The categories in a table such as { early = [1, 2], late = 3 }.
 * @param {Field} table
 */
function readRecoded(table) {
  const keys = table.keys();
  if (keys.length > 1 && keys.some((key) => /^(0|[1-9]\d*)$/.test(key))) {
    table.refuse(
      "has a name that is a whole number, whose place in a table JavaScript forgets; write a " +
        "list with a table for each category, such as [{ 1 = [10, 11] }, { 2 = 20 }]",
    );
  }
  return keys.map((key) => {
    const own = table.get(key);
    const codes = Array.isArray(own.value) ? own.items(1, MOST_CATEGORIES) : [own];
    return { name: label(table.holding(key)), codes: sortedLabels(codes) };
  });
}

/** @param {Field} field @param {Column[]} columns @returns {Crosstab} */
function readCrosstab(field, columns) {
  field.keys(["columns", "weight"]);
  const [first, second] = readFactors(field.get("columns"), 2, 2, columns);
  if (first.categories < 2 || second.categories < 2) {
    field.refuse("needs columns with two categories or more");
  }
  return { first, second, weight: readWeight(field) };
}

/**
 * The different columns with categories that a list names.
 * @param {Field} field @param {number} fewest @param {number} most @param {Column[]} columns
 */
function readFactors(field, fewest, most, columns) {
  const names = field.items(fewest, most).map((entry) => entry.text());
  refuseRepeats(field, names, folded);
  return names.map((name) => {
    const column = columns.find((each) => folded(each.name) === folded(name));
    if (column && "categories" in column) return column;
    return field.refuse(`has ${quoted(name)}, which is not a column with categories or edges`);
  });
}

/**
 * A name, a category or a code, as text. 1.0 is "1".
 * @param {Field} field
 */
function label(field) {
  const { value } = field;
  if (typeof value === "boolean" || typeof value === "bigint") return `${value}`;
  if (typeof value !== "number") return trimmed(field.text());
  const number = field.number(-1e100, 1e100);
  return Number.isInteger(number) ? `${BigInt(number)}` : floatText(number);
}

/** @param {Field[]} entries */
function sortedLabels(entries) {
  return [...new Set(entries.map(label))].sort(byCodePoint);
}

/** @param {Field} field @param {string[]} texts @param {(text: string) => string} keyOf */
function refuseRepeats(field, texts, keyOf) {
  const seen = new Set();
  for (const text of texts) {
    const key = keyOf(text);
    if (seen.has(key)) field.refuse(`has ${quoted(text)} once too often`);
    seen.add(key);
  }
}
