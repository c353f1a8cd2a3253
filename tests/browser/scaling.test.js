// The size and frame rate that the call page gives a fallback.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { scaling } from '../../crates/trestle/web/client-scaling.js';

const FREE = {
  max_bitrate: null,
  max_frame_size: null,
  max_macroblock_rate: null,
  max_frame_rate: null,
  trade_off: null,
};

function fitted(limits, [width, height, frameRate = 30], slides = false) {
  const fit = scaling({ ...FREE, ...limits }, { width, height, frameRate }, slides);
  return [Math.round(width / fit.scale), Math.round(height / fit.scale), fit.frameRate];
}

test('with no limit a picture stays as it is captured', () => {
  assert.deepEqual(fitted({}, [1280, 720]), [1280, 720, 30]);
});

test('the trade-off quarters the frame rate at one end and the area at the other', () => {
  assert.deepEqual(fitted({ trade_off: 0 }, [1280, 720]), [1280, 720, 7.5]);
  assert.deepEqual(fitted({ trade_off: 31 }, [1280, 720]), [640, 360, 30]);
  assert.deepEqual(fitted({ trade_off: 31 }, [320, 180]), [160, 90, 30]);
});

test('a low rate shrinks a camera, and leaves slides readable', () => {
  assert.deepEqual(fitted({ max_bitrate: 236_000 }, [1280, 720]), [427, 240, 30]);
  const limits = { max_bitrate: 236_000, max_frame_size: 8160, max_macroblock_rate: 40_800 };
  assert.deepEqual(fitted(limits, [1920, 1080, 15], true), [1920, 1080, 5]);
});

test('every level holds for every shape of picture', () => {
  const levels = [[99, 1485], [396, 3000], [396, 11_880], [1620, 40_500], [3600, 108_000]];
  const shapes = [[1280, 720], [720, 1280], [3840, 2160], [5120, 400], [641, 479]];
  for (const [size, rate] of levels)
    for (const shape of shapes)
      for (const trade_off of [null, 0, 16, 31])
        for (const slides of [false, true]) {
          const limits = { max_frame_size: size, max_macroblock_rate: rate, trade_off };
          const [width, height, frameRate] = fitted(limits, shape, slides);
          const sides = [width, height].map((pixels) => Math.ceil(pixels / 16));
          assert.ok(sides[0] * sides[1] <= size && Math.max(...sides) ** 2 <= 8 * size);
          assert.ok(sides[0] * sides[1] * frameRate <= rate + 1e-6);
        }
});
