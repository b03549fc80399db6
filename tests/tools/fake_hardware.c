// A GStreamer plugin that offers OpenH264 under the names of two hardware encoders. A Jetson's does not
// work, as its converter is missing. Rockchip's does.
#define PACKAGE "nowcam"
#include <gst/gst.h>

typedef struct {
  GstBin bin;
  GstElement *encoder;
} Fake;
typedef GstBinClass FakeClass;
G_DEFINE_TYPE(Fake, fake, GST_TYPE_BIN)

static void set_bitrate(GObject *fake, guint id, const GValue *value, GParamSpec *property) {
  g_object_set_property(G_OBJECT(((Fake *)fake)->encoder), "bitrate", value);
}

static void fake_class_init(FakeClass *class) {
  G_OBJECT_CLASS(class)->set_property = set_bitrate;
  GParamSpec *bps = g_param_spec_uint("bps", NULL, NULL, 0, G_MAXUINT, 0, G_PARAM_WRITABLE);
  g_object_class_install_property(G_OBJECT_CLASS(class), 1, bps);
  gst_element_class_set_static_metadata(GST_ELEMENT_CLASS(class), "Fake", "Encoder", "Fake", PACKAGE);
}

static void fake_init(Fake *fake) {
  fake->encoder = gst_element_factory_make("openh264enc", NULL);
  gst_bin_add(GST_BIN(fake), fake->encoder);
  const char *names[] = {"sink", "src"};
  for (int i = 0; i < 2; i++) {
    g_autoptr(GstPad) pad = gst_element_get_static_pad(fake->encoder, names[i]);
    gst_element_add_pad(GST_ELEMENT(fake), gst_ghost_pad_new(names[i], pad));
  }
}

static gboolean start(GstPlugin *plugin) {
  return gst_element_register(plugin, "nvv4l2h264enc", GST_RANK_NONE, fake_get_type()) &&
         gst_element_register(plugin, "mpph264enc", GST_RANK_NONE, fake_get_type());
}

GST_PLUGIN_DEFINE(GST_VERSION_MAJOR, GST_VERSION_MINOR, fakehardware, "Fake", start, "1", "LGPL", PACKAGE, PACKAGE)
