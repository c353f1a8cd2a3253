// Another program, for the length of a test.

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';

import { until } from './wait.js';

/** Runs a program for the length of a test. `says` waits for a line that has not been waited for. */
export function start(t, program, args, options) {
  const child = spawn(program, args, options);
  t.after(() => child.kill('SIGKILL'));
  const log = [];
  child.on('error', (error) => log.push(`${error.message}; run make test-tools`));
  for (const input of [child.stdout, child.stderr]) {
    createInterface({ input }).on('line', (line) => {
      log.push(line);
      if (process.env.TRESTLE_TEST_LOG) console.error(line);
    });
  }
  let read = 0;
  const next = (pattern) => {
    const at = log.findIndex((line, index) => index >= read && pattern.test(line));
    if (at < 0) return assert.equal(child.exitCode, null, log.join('\n'));
    read = at + 1;
    return log[at].match(pattern);
  };
  const says = (pattern) =>
    until(`${program} says ${pattern}`, () => next(pattern), 30_000, 20);
  return { child, says, log };
}
