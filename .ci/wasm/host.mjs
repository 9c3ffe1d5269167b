// Runs each `check_` function that a module exports. A panic ends an instance, so each gets its own.
import { readFileSync } from "node:fs";

const [file, filter = ""] = process.argv.slice(2);
const module = new WebAssembly.Module(readFileSync(file));

/** Returns why the check failed, or undefined if it passed. */
function failureOf(name) {
  let expected, panic;
  const read = (start, length) => Buffer.from(exports.memory.buffer, start, length).toString();
  const host = {
    expect_panic: (start, length) => void (expected = read(start, length)),
    // The first one is the cause of any others.
    report_panic: (start, length) => void (panic ??= read(start, length)),
  };
  const { exports } = new WebAssembly.Instance(module, { host });
  try {
    exports.set_panic_hook();
    exports[name]();
  } catch (trap) {
    // The first line is the place in the source, whose path could contain the expected word.
    const message = panic?.slice(panic.indexOf("\n"));
    return expected !== undefined && message?.includes(expected) ? undefined : (panic ?? `${trap}`);
  }
  return expected === undefined ? undefined : `no panic that says "${expected}"`;
}

let [passed, failed] = [0, 0];
for (const { name } of WebAssembly.Module.exports(module)) {
  if (name.startsWith("check_") && name.includes(filter)) {
    const failure = failureOf(name);
    console.log(`${name} ... ${failure === undefined ? "ok" : `FAILED\n${failure}`}`);
    failure === undefined ? passed++ : failed++;
  }
}
console.log(`${passed} passed, ${failed} failed`);
process.exitCode = failed === 0 && passed > 0 ? 0 : 1;
