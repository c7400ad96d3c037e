// Texts that are odd or very long. tests/study/test_study_record_texts.py has the same for Python.

import assert from "node:assert/strict";
import { test } from "node:test";
import { studyVector } from "../src/records.js";
import { readStudy } from "../src/study.js";

const study = readStudy(`epsilon = 8
adjacency = "replace"
columns.os = { categories = ["mac"] }
columns.ms = { range = [0, 10] }
`);
const same = (one, other) => assert.deepEqual(studyVector(study, one), studyVector(study, other));

test("only the first 1,000 code points of a key or a text are read", () => {
  const long = (text, length) => `${text.padStart(length)}x`;
  same({ os: long("mac", 1000), ms: long("7", 1000) }, { os: "mac", ms: 7 });
  same({ os: long("mac", 999), ms: long("7", 999) }, { os: "bsd" });
  same({ [long("os", 1000)]: "mac" }, { os: "mac" });
  same({ os: `${"\u{1d426}ac".padStart(1001)}x` }, { os: "mac" });
});

test("a text of ten million characters is not refused", () => {
  const text = "\u2003".repeat(1e7);
  same({ os: text, ms: text, [text]: 1 }, {});
});

test("a stand-in for no value may have any blanks around it", () => {
  for (const blank of "\u2003\u2028\x85\x1f\ufeff\u200b") {
    for (const os of [blank, `${blank} NA${blank}`]) same({ os }, {});
  }
  same({ os: "N\u200bA" }, { os: "bsd" });
});
