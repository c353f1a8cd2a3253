/* Encodes a moving test pattern with libvpx in the layers 0 2 1 2, each with a buffer of its own.
 * Layer 2 syncs after every base frame. Layer 1 always refers to its own last frame, and so can be
 * joined only at a key frame. Writes each frame to standard output after its length in two bytes. */
#include <stdio.h>
#include <vpx/vp8cx.h>
#include <vpx/vpx_encoder.h>

enum { WIDTH = 320, HEIGHT = 180, FRAMES = 240, KEY_FRAME_INTERVAL = 80 };

static const int FLAGS[4] = {
    VP8_EFLAG_NO_REF_GF | VP8_EFLAG_NO_REF_ARF | VP8_EFLAG_NO_UPD_GF | VP8_EFLAG_NO_UPD_ARF,
    VP8_EFLAG_NO_REF_GF | VP8_EFLAG_NO_REF_ARF | VP8_EFLAG_NO_UPD_LAST | VP8_EFLAG_NO_UPD_GF,
    VP8_EFLAG_NO_REF_ARF | VP8_EFLAG_NO_UPD_LAST | VP8_EFLAG_NO_UPD_ARF,
    VP8_EFLAG_NO_UPD_LAST | VP8_EFLAG_NO_UPD_GF,
};

/* A still background, and a patch that changes only with layer 1, which makes that layer's buffer
 * the best reference for it. */
static void draw(vpx_image_t *image, int frame) {
    for (int plane = 0; plane < 3; plane++) {
        int shift = plane > 0, patch = (frame + 2) / 8;
        for (int y = 0; y < HEIGHT >> shift; y++)
            for (int x = 0; x < WIDTH >> shift; x++) {
                int moving = x < 96 >> shift ? frame * 3 : frame % 4 > 1 ? patch * 37 : 0;
                image->planes[plane][y * image->stride[plane] + x] = (x + moving) * (y / 8 + 1);
            }
    }
}

int main(void) {
    vpx_codec_enc_cfg_t config;
    vpx_codec_ctx_t encoder;
    vpx_image_t image;
    if (vpx_codec_enc_config_default(vpx_codec_vp8_cx(), &config, 0)) return 1;
    config.g_w = WIDTH;
    config.g_h = HEIGHT;
    config.g_error_resilient = VPX_ERROR_RESILIENT_DEFAULT;
    config.g_lag_in_frames = 0;
    config.kf_mode = VPX_KF_DISABLED;
    config.rc_target_bitrate = 600;
    if (vpx_codec_enc_init(&encoder, vpx_codec_vp8_cx(), &config, 0)) return 1;
    vpx_codec_control(&encoder, VP8E_SET_CPUUSED, -4);
    if (!vpx_img_alloc(&image, VPX_IMG_FMT_I420, WIDTH, HEIGHT, 1)) return 1;

    for (int frame = 0; frame < FRAMES; frame++) {
        int flags = frame % KEY_FRAME_INTERVAL ? FLAGS[frame % 4] : VPX_EFLAG_FORCE_KF;
        vpx_codec_iter_t next = NULL;
        draw(&image, frame);
        if (vpx_codec_encode(&encoder, &image, frame, 1, flags, VPX_DL_REALTIME)) return 1;
        const vpx_codec_cx_pkt_t *packet = vpx_codec_get_cx_data(&encoder, &next);
        if (!packet || packet->data.frame.sz > 0xFFFF) return 1;
        putchar(packet->data.frame.sz >> 8);
        putchar(packet->data.frame.sz);
        fwrite(packet->data.frame.buf, 1, packet->data.frame.sz, stdout);
    }
    return 0;
}
