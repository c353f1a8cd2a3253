// Sound and pictures in files.

import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { promptly } from './wait.js';

/** The peak of ffmpeg's tone, as a share of full scale. */
export const TONE_PEAK = 1 / 8;

/** The last bytes of a JPEG file and of a PNG file. */
const IMAGE_ENDS = ['ffd9', '49454e44ae426082'];

/** Makes a WAV file of a steady tone. */
export function toneFile({ seconds }) {
  const file = join(mkdtempSync(join(tmpdir(), 'tone-')), 'tone.wav');
  const source = `sine=440:r=48000:d=${seconds}`;
  execFileSync('ffmpeg', ['-v', 'error', '-f', 'lavfi', '-i', source, '-bitexact', file]);
  return file;
}

/** Makes two seconds of a 360p camera that is hard to compress. */
export function busyCameraFile() {
  const file = join(mkdtempSync(join(tmpdir(), 'camera-')), 'camera.y4m');
  const source = 'testsrc2=s=640x360:r=30:d=2';
  execFileSync('ffmpeg', ['-v', 'error', '-f', 'lavfi', '-i', source, '-pix_fmt', 'yuv420p', file]);
  return file;
}

/** Waits until another program has written all of an image, and returns it. */
export function wholeImage(path) {
  return promptly('the phone has decoded a picture', () => {
    const image = existsSync(path) ? readFileSync(path) : Buffer.alloc(0);
    return IMAGE_ENDS.some((end) => image.subarray(-8).toString('hex').endsWith(end)) && image;
  });
}

/** An image as 16 by 9 pixels of RGB. */
export function thumbnail(input) {
  const output = ['-s', '16x9', '-pix_fmt', 'rgb24', '-f', 'rawvideo', '-'];
  return execFileSync('ffmpeg', ['-v', 'error', '-i', '-', ...output], { input });
}

/** Which of red, green and blue is the strongest in some pixels of `stride` bytes. */
export function hue(pixels, stride) {
  const sums = [0, 0, 0];
  pixels.forEach((value, at) => at % stride < 3 && (sums[at % stride] += value));
  const [first, second] = [...sums].sort((a, b) => b - a);
  return first > 2 * second ? ['red', 'green', 'blue'][sums.indexOf(first)] : 'none';
}
