// The nodes of a cluster.

import { get } from './api.js';
import { dotted, number, percent } from './format.js';
import { aside, table } from './parts.js';
import { html } from './render.js';

/** @import { ClusterNode } from './types.js' */

/** @param {ClusterNode} node */
function state({ reachable, draining, overloaded, legs, max_legs }) {
  const troubles = dotted(
    !reachable && 'No trunk to it',
    draining && 'Draining',
    overloaded && 'Overloaded',
    legs >= max_legs && 'Full',
  );
  return troubles || 'Takes legs';
}

/** Nothing for a bridge that is in no cluster. */
export async function nodesSection() {
  /** @type {ClusterNode[]} */
  const nodes = await get('/v1/nodes');
  if (nodes.every((node) => !node.trunk)) return null;
  const rows = nodes.map((node) => ({
    key: node.id,
    cells: [
      [node.id, ' ', aside(node.own && 'this one')],
      node.url,
      `${number(node.legs)} of ${number(node.max_legs)}`,
      percent(node.load * 100),
      node.version,
      state(node),
    ],
  }));
  const columns = ['Node', 'Address', 'Legs', 'Load', 'Version', 'State'];
  return html('section', { id: 'nodes' }, html('h2', {}, 'Nodes'), table(columns, rows));
}
