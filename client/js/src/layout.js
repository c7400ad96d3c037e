// A study's blocks, where each lies in its vector, and its share of the budget. docs/protocol.md
// has the table. The arithmetic is in the order of Python's, so the two agree to the last bit.

import { ConfigError } from "./errors.js";

/** @import { Column, Crosstab, Factor, Measure } from "./study.js" */
/** @typedef {(column: Column) => number} Row A record's number or level in each column. */
/**
 * @typedef {object} Block
 * @property {number} weight
 * @property {number} width Of one copy.
 * @property {number} largestNorm
 * @property {boolean} [definesGroups] A listed group then has one level, so its copy is one cell.
 * @property {(row: Row) => { first: number, values: number[] } | null} cells
 *   What a record adds to a run of cells in its copy, if the block uses it.
 */
/** @typedef {{ block: Block, start: number, scale: number, groups: number }} Slot */

export const UNITS = 2 ** 32;
const RADIUS = (UNITS - 2 ** 12) * (1 - 2 ** -40);
const OVERALL_SHARE = 1 / 4;
const MANY_GROUPS = 4;
const MOST_VALUES = 100_000;

/** @param {Column[]} columns @param {Factor[]} groupBy @param {Crosstab[]} crosstabs */
export function layOut(columns, groupBy, crosstabs) {
  const described = columns.filter(({ weight }) => weight > 0);
  const blocks = [
    ...described.flatMap((column) => ("bins" in column && column.bins ? [bins(column)] : [])),
    ...described.map((column) => ("bins" in column ? moments(column) : levels(column, groupBy))),
    ...crosstabs.map(pairs),
  ];
  if (!blocks.length) throw new ConfigError("every weight is 0, so the study asks for nothing");
  const groups = groupBy.length && groupBy.reduce((count, it) => count * it.categories, 1);
  const totalWeight = exactSum(blocks.map(({ weight }) => weight));
  /** @type {Slot[]} */
  const slots = [];
  let dim = 0;
  /** @param {Block} block @param {number} share @param {number} groups */
  const place = (block, share, groups) => {
    const scale = (RADIUS * Math.sqrt(share)) / block.largestNorm;
    slots.push({ block, start: dim, scale, groups });
    dim += block.definesGroups ? groups + block.width : (groups + 1) * block.width;
  };
  for (const block of blocks) {
    const overall = groups >= MANY_GROUPS && !block.definesGroups ? OVERALL_SHARE : 0;
    const share = block.weight / totalWeight;
    place(block, share * (1 - overall), groups);
    if (overall) place(block, share * overall, 0);
  }
  if (dim > MOST_VALUES) {
    throw new ConfigError(`the study needs ${dim} values, and the limit is ${MOST_VALUES}`);
  }
  return { dim, slots, groupBy, groups };
}

/**
 * Rounded only once. A weight is at least 2⁻¹⁰, and so a multiple of 2⁻⁶².
 * @param {number[]} weights
 */
function exactSum(weights) {
  return Number(weights.reduce((sum, weight) => sum + BigInt(weight * 2 ** 62), 0n)) / 2 ** 62;
}

/**
 * A one in the number's bin.
 * @param {Measure} measure @returns {Block}
 */
function bins(measure) {
  const { low, high, bins: width, weight } = measure;
  // A number that is an edge as written, such as 0.3, may be a rounding error below it.
  const slack = 1e-12 * ((high - low) / 2);
  const step = (high - low) / width;
  const inner = Array.from({ length: width - 1 }, (_, index) => (index + 1) * step + low - slack);
  /** @type {Block["cells"]} */
  const cells = (row) => {
    const number = row(measure);
    if (Number.isNaN(number)) return null;
    return { first: inner.filter((edge) => edge <= number).length, values: [1] };
  };
  return { weight, width, largestNorm: 1, cells };
}

/**
 * (1, z), or (1, z, 2z² − 1) for a standard deviation.
 * @param {Measure} measure @returns {Block}
 */
function moments(measure) {
  const { low, high, weight } = measure;
  const width = measure.std ? 3 : 2;
  /** @type {Block["cells"]} */
  const cells = (row) => {
    if (Number.isNaN(row(measure))) return null;
    const inside = Math.min(Math.max(row(measure), low), high);
    const z = Math.min(Math.max((inside - (low + high) / 2) / ((high - low) / 2), -1), 1);
    return { first: 0, values: [1, z, 2 * z * z - 1].slice(0, width) };
  };
  return { weight, width, largestNorm: Math.sqrt(width), cells };
}

/**
 * A one at the record's level.
 * @param {Factor} factor @param {Factor[]} groupBy @returns {Block}
 */
function levels(factor, groupBy) {
  return {
    weight: factor.weight,
    width: factor.categories + 2,
    largestNorm: 1,
    definesGroups: groupBy.includes(factor),
    cells: (row) => ({ first: row(factor), values: [1] }),
  };
}

/**
 * A one at the record's pair of listed categories.
 * @param {Crosstab} crosstab @returns {Block}
 */
function pairs({ first, second, weight }) {
  /** @type {Block["cells"]} */
  const cells = (row) => {
    if (row(first) >= first.categories || row(second) >= second.categories) return null;
    return { first: row(first) * second.categories + row(second), values: [1] };
  };
  return { weight, width: first.categories * second.categories, largestNorm: 1, cells };
}
