import assert from "node:assert/strict";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";
import { build } from "esbuild";

test("a page's bundle is at most 30 kB, and has nothing of Node's and no weak randomness", async (t) => {
  const resolveDir = fileURLToPath(new URL("..", import.meta.url));
  const stdin = { contents: 'export * from "cordp";', resolveDir };
  const built = await build({ stdin, bundle: true, minify: true, format: "esm", write: false });
  const [{ contents, text }] = built.outputFiles;
  const size = gzipSync(contents).length;
  t.diagnostic(`${size} bytes, minified and gzipped`);
  assert.ok(size <= 30_000);
  assert.match(text, /indexedDB/);
  assert.doesNotMatch(text, /node:|Math\.random|console\./);
});
