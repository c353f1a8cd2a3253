// The URL fragment: `#/CONFERENCE/LEG`, or a list with `?after=CURSOR` or `?find=TEXT`.

/**
 * @typedef {object} Route
 * @property {string} [conference]
 * @property {string} [leg]
 * @property {string | null} [after]
 * @property {string | null} [find]
 */

/** @param {string} segment */
function decode(segment) {
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment;
  }
}

/** @returns {Route} */
export function currentRoute() {
  const [path, query] = location.hash.slice(1).split('?');
  const [conference, leg] = path.split('/').filter(Boolean).map(decode);
  const parameters = new URLSearchParams(query);
  return { conference, leg, after: parameters.get('after'), find: parameters.get('find') };
}

/** @param {Route} route */
export function href({ conference, leg, after, find }) {
  const path = [conference, leg].flatMap((part) => (part ? encodeURIComponent(part) : []));
  const query = String(new URLSearchParams({ ...(after && { after }), ...(find && { find }) }));
  return `#/${path.join('/')}${query && `?${query}`}`;
}
