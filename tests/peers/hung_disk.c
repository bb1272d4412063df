/* Preloaded into the host: every sync waits for as long as the file that HUNG_WHILE names exists. */
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static int sync_when_allowed(long call, int descriptor) {
    const char *marker = getenv("HUNG_WHILE");
    while (marker && access(marker, F_OK) == 0) {
        usleep(10000);
    }
    return syscall(call, descriptor);
}

int fsync(int descriptor) { return sync_when_allowed(SYS_fsync, descriptor); }

int fdatasync(int descriptor) { return sync_when_allowed(SYS_fdatasync, descriptor); }
