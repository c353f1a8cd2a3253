// What a leg sends, source by source.

import { figure } from './figure.js';
import { dotted, number, rate, size, sourceName } from './format.js';
import { aside, button, finding, nothing, section, table } from './parts.js';
import { html } from './render.js';
import { senderFindings, sentRate } from './sender.js';

/** @import { Peers } from './peers.js' */
/** @import { Conference, Encoding, Leg, Source } from './types.js' */

/** @param {Encoding} encoding */
function encodingRow(encoding) {
  const layers = encoding.layers.map(({ temporal_layer, bitrate, frame_rate }) =>
    html(
      'div',
      {},
      `${temporal_layer}: ${dotted(rate(bitrate), `${Math.round(frame_rate)}\u00a0fps`)}`,
    ),
  );
  const cells = [
    size(encoding) ?? '–',
    encoding.layers.at(-1)?.bitrate ? layers : 'Stopped',
    [
      number(encoding.packets_lost),
      aside(`of ${number(encoding.packets + encoding.packets_lost)}`),
    ],
    number(encoding.key_frame_requests),
  ];
  return { key: encoding.ssrc, cells };
}

/** @param {Source} source @param {Conference} conference @param {Peers} peers @param {() => void} toggle */
function card(source, conference, peers, toggle) {
  const name = `${sourceName(source)} ${source.index}`;
  const verb = source.muted ? 'Unmute' : 'Mute';
  const findings = senderFindings(source, peers);
  const isVideo = source.kind === 'video' && source.encodings.length > 0;
  const encodings = [...source.encodings].sort((a, b) => (b.height ?? 0) - (a.height ?? 0));
  return html(
    'article',
    { 'data-key': source.id, class: source.kind },
    html('h3', {}, name, ' ', aside(dotted(source.codec, source.live && rate(sentRate(source))))),
    button(verb, `${verb} ${name.toLowerCase()}`, toggle),
    html(
      'div',
      { class: 'state' },
      findings.length > 0 ? findings.map(finding) : finding({ tone: 'good', label: 'Sending' }),
    ),
    (isVideo || source.bounding_set.length > 0) &&
      html(
        'div',
        { class: 'columns' },
        isVideo &&
          table(
            ['Encoding', 'Up to layer', 'Packets lost', 'Key frame requests'],
            encodings.map(encodingRow),
          ),
        figure(source, conference, peers),
      ),
  );
}

/** @param {Leg} leg @param {Conference} conference @param {Peers} peers @param {(source: Source) => void} toggleMute */
export function sourcesSection(leg, conference, peers, toggleMute) {
  const sources = ['audio', 'video'].flatMap((kind) =>
    leg.sources.filter((source) => source.kind === kind),
  );
  return section(
    'sources',
    'Sends',
    sources.length === 0 && nothing('This leg only receives.'),
    sources.map((source) => card(source, conference, peers, () => toggleMute(source))),
  );
}
