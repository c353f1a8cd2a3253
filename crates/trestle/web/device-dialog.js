// The dialog in which devices are chosen, among the other settings.

import { find, recall } from './dom.js';
import { notify } from './notices.js';

/** @import { Capture } from './capture.js' */
/** @import { Speakers } from './speakers.js' */

/** @param {Capture} capture @param {Speakers} speakers @param {() => void} onToggle Called as it opens and closes. */
export function setUpDeviceDialog(capture, speakers, onToggle) {
  const dialog = find('#devices', HTMLDialogElement);
  const [camera, microphone, speaker] = ['camera', 'microphone', 'speaker'].map((device) =>
    find(`#${device}-choice`, HTMLSelectElement),
  );

  async function refresh() {
    const devices = ((await navigator.mediaDevices?.enumerateDevices()) ?? []).filter(
      (device) => device.deviceId,
    );
    const ofKind = (/** @type {MediaDeviceKind} */ kind) =>
      devices.filter((device) => device.kind === kind);
    const inUse = (/** @type {'camera' | 'microphone'} */ device) =>
      capture.tracks[device]?.getSettings().deviceId ?? recall(device);
    fill(camera, ofKind('videoinput'), inUse('camera'));
    fill(microphone, ofKind('audioinput'), inUse('microphone'));
    fill(
      speaker,
      'setSinkId' in HTMLMediaElement.prototype ? ofKind('audiooutput') : [],
      recall('speaker'),
    );
  }

  find('#choose').addEventListener('click', async () => {
    await refresh();
    dialog.showModal();
    onToggle();
  });
  dialog.addEventListener('close', onToggle);
  navigator.mediaDevices?.addEventListener('devicechange', refresh);
  camera.addEventListener('change', () => capture.choose('camera', camera.value));
  microphone.addEventListener('change', () => capture.choose('microphone', microphone.value));
  speaker.addEventListener('change', () =>
    speakers
      .choose(speaker.value)
      .catch(() => notify('That speaker could not be used. Choose another.')),
  );
}

/** @param {HTMLSelectElement} select @param {MediaDeviceInfo[]} devices @param {string} chosen */
function fill(select, devices, chosen) {
  const options = devices.map(
    ({ label, deviceId }, at) =>
      new Option(label || `Device ${at + 1}`, deviceId, false, deviceId === chosen),
  );
  select.disabled = options.length === 0;
  select.replaceChildren(...(select.disabled ? [new Option('None to choose from')] : options));
}
