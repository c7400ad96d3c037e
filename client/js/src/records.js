// What `submit` was given, as a vector. No message here has any of its values.

import { InputError } from "./errors.js";
import { isTable, quoted } from "./field.js";
import { UNITS } from "./layout.js";
import { cut, folded } from "./matching.js";
import { MAX_DIM } from "./plan.js";

/** @import { Row } from "./layout.js" */
/** @import { Column, Study } from "./study.js" */

/** @param {unknown} data */
export function plainVector(data) {
  const isList = Array.isArray(data) || (ArrayBuffer.isView(data) && "length" in data);
  const values = isList ? Array.from(/** @type {ArrayLike<unknown>} */ (data)) : [];
  if (!values.length || values.length > MAX_DIM) {
    throw new InputError(`with no study, submit takes an array of 1 to ${MAX_DIM} numbers`);
  }
  const index = values.findIndex((value) => !Number.isFinite(value));
  if (index >= 0) throw new InputError(`value ${index} of the vector is not a finite number`);
  return Float64Array.from(values, Number);
}

/**
 * The average of a person's records. No value can cause a refusal, since the server would see that
 * the device had not reported.
 * @param {Study} study @param {unknown} data
 */
export function studyVector(study, data) {
  const rows = recordsOf(study, data).map(rowOf);
  const vector = new Float64Array(study.dim);
  for (const { block, start, scale, groups } of study.slots) {
    const used = rows.flatMap((row) => {
      const cells = block.cells(row);
      return cells ? [{ ...cells, group: groups ? groupOf(study, row) : 0 }] : [];
    });
    for (const { first, values, group } of used) {
      let cell = group * block.width + first;
      if (block.definesGroups) cell = group < groups ? group : groups + first;
      for (const [offset, value] of values.entries()) {
        vector[start + cell + offset] += Math.trunc(value * (scale / used.length)) / UNITS;
      }
    }
  }
  return vector;
}

/**
 * A sentence for each thing in the records that would not count as it was given.
 * @param {Study} study @param {unknown} data
 */
export function studyDoubts(study, data) {
  const records = recordsOf(study, data);
  if (!records.length) return ["there is no record, so the upload would add to no figure"];
  const doubts = records.flatMap((record) =>
    Array.from(record).flatMap(([column, value]) => {
      const doubt = doubtOf(column, value);
      return doubt ? [`${quoted(column.name)} ${doubt}`] : [];
    }),
  );
  return [...new Set(doubts)];
}

/** @param {Column} column @param {unknown} value */
function doubtOf(column, value) {
  if (value === null) return null;
  if (value === undefined) return "is not a key of the record, or is undefined, so it is missing";
  const read = column.read(value);
  const isMissing = "categories" in column ? read > column.categories : Number.isNaN(read);
  if (isMissing) return `has a value of type ${typeof value} that counts as missing`;
  if ("categories" in column) {
    return read === column.categories ? "is in no listed category, so it counts as (other)" : null;
  }
  return read < column.low || read > column.high ? "is outside its range, so it is clamped" : null;
}

/**
 * Each record's values, as they were given, by column.
 * @param {Study} study @param {unknown} data @returns {Map<Column, unknown>[]}
 */
function recordsOf({ columns }, data) {
  return Array.from(Array.isArray(data) ? data : [data], (record) => {
    if (!isTable(record)) {
      throw new InputError(
        "with a study, submit takes an object of values by column name, or an array of such objects",
      );
    }
    const keys = new Map(
      Object.keys(record)
        .reverse()
        .map((key) => [folded(cut(key)), key]),
    );
    const values = new Map();
    for (const column of columns) {
      const key = Object.hasOwn(record, column.name) ? column.name : keys.get(folded(column.name));
      values.set(column, key === undefined ? undefined : record[key]);
    }
    return values;
  });
}

/** @param {Map<Column, unknown>} record @returns {Row} */
function rowOf(record) {
  const read = new Map();
  for (const [column, value] of record) read.set(column, column.read(value));
  return (column) => read.get(column);
}

/**
 * The last column varies fastest. A record in no listed group gets the next number.
 * @param {Study} study @param {Row} row
 */
function groupOf({ groupBy, groups }, row) {
  if (groupBy.some((factor) => row(factor) >= factor.categories)) return groups;
  return groupBy.reduce((group, factor) => group * factor.categories + row(factor), 0);
}
