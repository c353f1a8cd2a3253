// The URL fragment: `#/CONFERENCE/LEG`, or a list with `?after=CURSOR` or `?find=TEXT`.
// A link that signs in has `#code=CODE`.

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

/** The code that signs in, if the URL has one. It is taken out of the URL. */
export function takeCode() {
  const code = location.hash.match(/^#code=(.*)/)?.[1];
  if (code !== undefined) history.replaceState(null, '', href({}));
  return code;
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
