// The call page: the lobby, the call and its end.

import { CallView } from './call-view.js';
import { Capture } from './capture.js';
import { setUpDeviceDialog } from './device-dialog.js';
import { find, recall, remember, setText } from './dom.js';
import { Grid } from './grid.js';
import { Meters } from './meters.js';
import { notify } from './notices.js';
import { Speakers } from './speakers.js';
import { Tile } from './tile.js';
import { Call } from './trestle-client.js';
import {
  INSECURE,
  NO_NAME,
  declined,
  deviceTrouble,
  farewell,
  hostMute,
  lockedMute,
  unseenBy,
} from './words.js';

/** @import { Input } from './trestle-client.js' */

/** @type {Input[]} */
const INPUTS = ['microphone', 'camera', 'screen'];
/** An audio and a video m-line for each, and three to send on, within the bridge's 128. */
const MAX_SLOTS = 62;

const slots = option('slots', 9, MAX_SLOTS);
const call = new Call(location.href, { videoSlots: slots, audioSlots: slots, ticket: tabTicket() });
const capture = new Capture(option('height', 720, 2160), onTrack, (inputs, error) =>
  notify(deviceTrouble(inputs, error)),
);
const speakers = new Speakers(() =>
  notify('The browser is holding back the sound. Dismiss this to hear the call.'),
);
const grid = new Grid(find('#grid'), call);
const preview = new Tile();
const nameField = find('#name', HTMLInputElement);
const meters = new Meters();
/** Null until the link has been checked. @type {CallView | null} */
let view = null;
let mayPublish = false;
/** The conference was locked when the page opened, and has not let this person in before. */
let expectsToWait = false;
let canSend = false;
let isAudience = false;
let microphoneMuted = false;
/** What the user was told of each input that the host has muted. @type {Map<Input, string>} */
const silenced = new Map();
/** What the user was last told of who cannot see their video. */
let unseen = '';

/** A whole number from the link's query. @param {string} name @param {number} usual @param {number} most */
function option(name, usual, most) {
  const value = Number(new URLSearchParams(location.search).get(name));
  return Number.isInteger(value) && value > 0 ? Math.min(value, most) : usual;
}

/**
 * The ticket that this tab was given for this link. It outlasts a reload, but a fresh tab is a new person.
 * @param {string} [given] One to keep.
 */
function tabTicket(given) {
  const key = `trestle-ticket ${location.hash}`;
  try {
    if (given) sessionStorage.setItem(key, given);
    return sessionStorage.getItem(key) ?? '';
  } catch {
    // The browser may forbid storage.
    return '';
  }
}

/** @param {Input} input @param {MediaStreamTrack | null} track */
function onTrack(input, track) {
  call
    .send(input, track)
    .catch((error) => notify(`The ${input} could not be sent: ${error.message}`));
  render();
}

/** @param {Input} input */
function isOn(input) {
  const muted = call.silenced(input) || (input === 'microphone' && microphoneMuted);
  return !!capture.tracks[input] && !muted;
}

/** @param {Input} input */
function toggle(input) {
  const on = !isOn(input);
  if (on && call.locked(input)) return notify(lockedMute(input));
  if (silenced.delete(input)) {
    notify('');
    call.mute(input, false);
  } else if (input === 'microphone') {
    // The microphone stays open while muted, so that the first word after it is not lost.
    microphoneMuted = !on;
    call.mute(input, microphoneMuted);
  } else if (!on) {
    capture.stop(input);
  }
  if (on && !capture.tracks[input]) {
    notify('');
    capture.start(input);
  }
  render();
}

function tellOfHostMutes() {
  for (const input of INPUTS) {
    const muted = call.silenced(input);
    const text = call.locked(input) ? lockedMute(input) : hostMute(input, muted);
    if (muted ? silenced.get(input) === text : !silenced.has(input)) continue;
    if (muted) silenced.set(input, text);
    else silenced.delete(input);
    notify(capture.tracks[input] ? text : '');
  }
}

function tellWhoCannotSee() {
  const videos = INPUTS.filter((input) => input !== 'microphone' && isOn(input));
  const troubles = videos.flatMap((input) => {
    if (call.declined(input)) return [declined(input)];
    const missedBy = call.missedBy(input);
    return missedBy.length > 0 ? [unseenBy(input, missedBy)] : [];
  });
  const text = troubles.join(' ');
  if (text === unseen) return;
  if (text || find('#notice-text').textContent === unseen) notify(text);
  unseen = text;
}

function isWaiting() {
  return call.waiting || (expectsToWait && call.state === 'joining' && !call.leg);
}

function status() {
  if (isWaiting()) return 'Waiting for a host…';
  if (call.state === 'joining') return 'Connecting…';
  if (call.state === 'reconnecting') return 'Connection lost. Reconnecting…';
  if (call.state !== 'connected') return '';
  const listed = call.members.length + (isAudience ? 0 : 1);
  // An audience is told its size only as it joins.
  if (isAudience) return `${listed} in the call`;
  const watching = call.audience > 0 ? `, ${call.audience} watching` : '';
  return listed > 1 || watching ? `${listed} in the call${watching}` : 'Only you so far';
}

function render() {
  if (call.state === 'ended') return;
  const inLobby = call.state === 'new' || isWaiting();
  document.body.dataset.state = call.state;
  setText(find('#status'), status());
  showScreen(inLobby);
  view?.show(!inLobby);
  find('#leave').hidden = inLobby;
  find('#controls').hidden = false;
  find('#lobby-meter').hidden = find('#settings-meter').hidden = !canSend;
  const isMetered = inLobby || find('#devices', HTMLDialogElement).open;
  meters.follow(isMetered ? capture.tracks.microphone : null);
  find('#microphone').hidden = find('#camera').hidden = !canSend;
  find('#screen').hidden = inLobby || !canSend || !navigator.mediaDevices.getDisplayMedia;
  for (const input of INPUTS) find(`#${input}`).setAttribute('aria-pressed', String(isOn(input)));

  tellOfHostMutes();
  tellWhoCannotSee();

  const own = {
    name: `${nameField.value.trim() || NO_NAME} (you)`,
    track: capture.tracks.camera,
    why: canSend ? 'Camera off' : 'Watching',
    silent: !isOn('microphone'),
    mirrored: true,
  };
  preview.show({ ...own, track: inLobby ? own.track : null });
  if (inLobby) return speakers.play([]);
  grid.show(mayPublish ? own : null, isOn('screen') ? capture.tracks.screen : null);
  speakers.play(call.audioTracks);
}

/** Shows the lobby's form, the wait or the tiles, and takes the focus along. @param {boolean} inLobby */
function showScreen(inLobby) {
  const [waiting, tiles] = [find('#waiting'), find('#grid')];
  const startsToWait = waiting.hidden && isWaiting();
  const enters = tiles.hidden && !inLobby;
  find('#lobby').hidden = !inLobby;
  find('#join-form').hidden = isWaiting();
  waiting.hidden = !isWaiting();
  tiles.hidden = inLobby;
  if (startsToWait) find('#waiting-title').focus();
  if (enters) tiles.focus();
}

/** @param {boolean} shown */
function showFigures(shown) {
  find('#show-figures').setAttribute('aria-checked', String(shown));
  grid.showFigures(shown);
}

/** @param {unknown} ending */
function showEnd(ending) {
  const { title, text, again } = farewell(ending);
  for (const input of INPUTS) capture.stop(input);
  speakers.play([]);
  notify('');
  meters.follow(null);
  view?.show(false);
  if (document.fullscreenElement) document.exitFullscreen();
  document.body.dataset.state = 'ended';
  document.querySelectorAll('dialog').forEach((dialog) => dialog.close());
  for (const part of ['#lobby', '#grid', '#controls']) find(part).hidden = true;
  setText(find('#status'), '');
  setText(find('#ended-title'), title);
  setText(find('#ended-text'), text);
  find('#again').hidden = !again;
  find('#ended').hidden = false;
  find('#ended-title').focus();
}

/** @param {SubmitEvent} event */
function join(event) {
  event.preventDefault();
  const name = nameField.readOnly ? '' : nameField.value.trim();
  if (!nameField.readOnly) remember('name', name);
  // A failure ends the call, and is shown from there.
  call.join(name).catch(() => {});
}

/** @param {import('./trestle-client.js').Info} info */
function showLobby(info) {
  const { conference, name, publish, role, locked } = info;
  view = new CallView(call, info);
  mayPublish = publish;
  expectsToWait = !!locked && role !== 'host' && !call.ticket;
  find('#lobby-locked').hidden = !expectsToWait;
  find('#lobby-recorded').hidden = !info.recorded;
  setText(find('#join'), expectsToWait ? 'Ask to join' : 'Join');
  isAudience = role === 'audience';
  document.title = `${conference} · Trestle`;
  setText(find('#title'), conference);
  nameField.value = name ?? recall('name');
  nameField.readOnly = name !== null;
  canSend = publish && !!navigator.mediaDevices;
  find('#preview').append(preview.element);
  render();
  (nameField.value ? find('#join') : nameField).focus();
  if (canSend) capture.startDevices();
  else if (publish) notify(INSECURE);
}

setUpDeviceDialog(capture, speakers, render);
showFigures(recall('figures') === 'shown');
find('#show-figures').addEventListener('click', () => {
  const shown = find('#show-figures').getAttribute('aria-checked') !== 'true';
  remember('figures', shown ? 'shown' : '');
  showFigures(shown);
});
for (const input of INPUTS) find(`#${input}`).addEventListener('click', () => toggle(input));
nameField.addEventListener('input', render);
find('#join-form').addEventListener('submit', join);
find('#leave').addEventListener('click', () => call.leave());
find('#withdraw').addEventListener('click', () => call.leave());
find('#again').addEventListener('click', () => location.reload());
find('#dismiss').addEventListener('click', () => {
  notify('');
  find(call.state === 'new' ? '#join' : '#grid').focus();
});
call.addEventListener('change', () => (call.ending ? showEnd(call.ending) : render()));
call.addEventListener('error', (event) => console.warn(/** @type {ErrorEvent} */ (event).error));
call.addEventListener('change', () => tabTicket(call.ticket));
addEventListener('pagehide', () => call.leave());
// A new link to the same conference differs only in its fragment, which loads nothing by itself.
addEventListener('hashchange', () => location.reload());

call.info().then(showLobby, showEnd);
