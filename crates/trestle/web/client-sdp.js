// The little SDP that the client reads and writes itself.

/** The session part, then one part for each m-line. @param {string} sdp */
const sections = (sdp) => sdp.split(/^(?=m=)/m);

/** @param {string} sdp @param {string} name */
const attributes = (sdp, name) => sdp.match(new RegExp(`^a=${name}:.*`, 'gm')) ?? [];

/** @param {string[]} lines */
const text = (lines) => lines.map((line) => `${line}\r\n`).join('');

/** The index of an m-line, which names its source or slot. @param {string} sdp @param {string | null} mid */
export function lineIndex(sdp, mid) {
  return sections(sdp).findIndex((section) => attributes(section, 'mid')[0] === `a=mid:${mid}`) - 1;
}

/** Adds an attribute to an m-line. @param {string} sdp @param {number} index @param {string} attribute */
export function withAttribute(sdp, index, attribute) {
  return sections(sdp)
    .map((section, at) => (at === index + 1 ? section + text([`a=${attribute}`]) : section))
    .join('');
}

/** Marks an m-line as a screen share (RFC 4796). @param {string} sdp @param {number} index */
export function markSlides(sdp, index) {
  return withAttribute(sdp, index, 'content:slides');
}

/** Whether an answer has rejected an m-line. @param {string} answer @param {number} index */
export function isRejected(answer, index) {
  return /^m=\S+ 0 /.test(sections(answer)[index + 1] ?? '');
}

/** The body that asks for an ICE restart (RFC 9725 section 4.3.3). @param {string} offer */
export function restartFragment(offer) {
  const [mediaLine] = sections(offer)[1].split('\r\n');
  const first = ['mid', 'ice-ufrag', 'ice-pwd'].flatMap((name) =>
    attributes(offer, name).slice(0, 1),
  );
  return text([mediaLine, ...first]);
}

/**
 * An earlier answer with the credentials and candidates of a restart.
 * @param {string} answer
 * @param {string} fragment
 */
export function restartedAnswer(answer, fragment) {
  const [session, bundle, ...rest] = sections(
    answer
      .replace(/^a=(ice-ufrag|ice-pwd):.*/gm, (line, name) => attributes(fragment, name)[0] ?? line)
      .replace(/^a=(candidate:.*|end-of-candidates)\r?\n/gm, ''),
  );
  const candidates = text([...attributes(fragment, 'candidate'), 'a=end-of-candidates']);
  return [session, bundle, candidates, ...rest].join('');
}
