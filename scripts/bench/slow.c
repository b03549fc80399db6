// For LD_PRELOAD. Each call of the FFmpeg function that SLOW names takes 40 ms longer.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SLOWED(name)                                                              \
  int name(void *context, void *item) {                                           \
    if (strcmp(getenv("SLOW"), #name) == 0) usleep(40000);                        \
    return ((int (*)(void *, void *))dlsym(RTLD_NEXT, #name))(context, item);     \
  }

SLOWED(avcodec_send_frame)
SLOWED(avcodec_send_packet)
