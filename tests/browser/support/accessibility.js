// Checks a page with axe, with all of its rules: those of WCAG and its best practices.

import assert from 'node:assert/strict';

import axe from 'axe-core';

export async function assertAccessible(tab) {
  if (!(await tab.page.evaluate(() => 'axe' in window))) await tab.page.evaluate(axe.source);
  const violations = await tab.page.evaluate(async () => {
    // Fetching the style sheets and waiting for media serves only rules about orientation and autoplay.
    const results = await window.axe.run({ resultTypes: ['violations'], preload: false });
    return results.violations.flatMap(({ id, nodes }) =>
      nodes.map(({ target, failureSummary }) => `${id} at ${target}: ${failureSummary}`),
    );
  });
  assert.deepEqual(violations, []);
}
