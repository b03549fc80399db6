// The calls of x264 that need its structures. x264.rs has the rest, and says what each is for.

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <x264.h>

// Where the units of one frame go. x264's threads call it at once, each as soon as it has finished a unit.
typedef struct {
    // `macroblocks` is 0 unless the unit is a slice of a predicted frame.
    void (*take)(const void *context, const uint8_t *unit, size_t length, int macroblocks);
    const void *context;
} nowcam_x264_sink;

static void on_unit(x264_t *encoder, x264_nal_t *unit, void *opaque) {
    const nowcam_x264_sink *sink = opaque;
    // x264.h gives this as the most that escaping can need.
    uint8_t *escaped = malloc((size_t)unit->i_payload * 3 / 2 + 5 + 64);
    if (!escaped) abort();
    x264_nal_encode(encoder, escaped, unit);
    int macroblocks = unit->i_type == NAL_SLICE ? unit->i_last_mb - unit->i_first_mb + 1 : 0;
    sink->take(sink->context, escaped, (size_t)unit->i_payload, macroblocks);
    free(escaped);
}

// `options` is a name, its value, the next name, and so on up to a null pointer.
static int apply(x264_param_t *settings, const char *const *options) {
    for (; *options; options += 2) {
        if (x264_param_parse(settings, options[0], options[1]) < 0) return -1;
    }
    return 0;
}

x264_t *nowcam_x264_open(int width, int height, int decodes, const char *profile, const char *const *options) {
    x264_param_t settings;
    if (x264_param_default_preset(&settings, "faster", "zerolatency") < 0) return NULL;
    settings.i_width = width;
    settings.i_height = height;
    settings.b_full_recon = decodes;
    settings.nalu_process = on_unit;
    settings.i_log_level = X264_LOG_NONE;
    if (apply(&settings, options) < 0 || x264_param_apply_profile(&settings, profile) < 0) return NULL;
    return x264_encoder_open(&settings);
}

int nowcam_x264_change(x264_t *encoder, const char *const *options) {
    x264_param_t settings;
    x264_encoder_parameters(encoder, &settings);
    return apply(&settings, options) < 0 ? -1 : x264_encoder_reconfig(encoder, &settings);
}

// Returns the frame's length, or a negative number. `key` asks for a key frame, and tells whether it is one.
// `decoded` and its stride are the luma as a decoder will have it, if the encoder was opened with `decodes`.
int nowcam_x264_encode(x264_t *encoder, const uint8_t *const planes[3], const int strides[3], int64_t number,
                       int qp, int *key, nowcam_x264_sink sink, const uint8_t **decoded, int *stride) {
    x264_picture_t in, out;
    x264_nal_t *units;
    int count;
    x264_picture_init(&in);
    in.img.i_csp = X264_CSP_I420;
    in.img.i_plane = 3;
    for (int plane = 0; plane < 3; plane++) {
        in.img.plane[plane] = (uint8_t *)planes[plane];
        in.img.i_stride[plane] = strides[plane];
    }
    in.opaque = &sink;
    in.i_pts = number;
    in.i_qpplus1 = qp + 1;
    in.i_type = *key ? X264_TYPE_IDR : X264_TYPE_P;
    int length = x264_encoder_encode(encoder, &units, &count, &in, &out);
    if (length > 0) {
        *key = out.b_keyframe;
        *decoded = out.img.plane[0];
        *stride = out.img.i_stride[0];
    }
    return length;
}
