// For LD_PRELOAD. Once the file `crash.NAME` exists, the thread NAME fails to read the clock, which
// makes it panic. That happens once, and never to a call from a shared library. For each byte in the
// file, one more read succeeds first.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static void *object_at(void *address) {
  Dl_info found;
  return dladdr(address, &found) ? found.dli_fbase : NULL;
}

int clock_gettime(clockid_t clock, struct timespec *time) {
  static _Thread_local off_t spared;
  struct stat status;
  char file[32] = "crash.";
  prctl(PR_GET_NAME, file + strlen(file));
  if (stat(file, &status) == 0 &&
      object_at(__builtin_return_address(0)) == object_at((void *)getauxval(AT_ENTRY)) &&
      spared++ >= status.st_size && unlink(file) == 0) {
    errno = EINVAL;
    return -1;
  }
  return syscall(SYS_clock_gettime, clock, time);
}
