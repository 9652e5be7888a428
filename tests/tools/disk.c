/* A stand-in for what a disk and the power can do, loaded with LD_PRELOAD. Variables choose:
 *
 *   KILL_AT_WRITE=n     the process is killed just before its nth positioned write
 *   KILL_AT_SYNC=n      likewise at the nth start or end of an fsync
 *   STALL_WHILE=path    positioned writes wait while that file exists
 *   BAD_OFFSET=n        writes that touch that byte fail with EIO
 *   STALL_READS_WHILE=path   positioned reads of a MiB or more make the file "stalled", and wait likewise
 *   STALL_ALL_READS_WHILE=path   the same for reads of any length */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

static long long number(const char *name) {
    const char *text = getenv(name);
    return text ? atoll(text) : -1;
}

ssize_t pwrite64(int fd, const void *data, size_t length, off64_t offset) {
    static long long writes;
    const char *stall = getenv("STALL_WHILE");
    while (stall && access(stall, F_OK) == 0) {
        usleep(1000);
    }
    if (++writes == number("KILL_AT_WRITE")) {
        raise(SIGKILL);
    }
    if (offset <= number("BAD_OFFSET") && number("BAD_OFFSET") < offset + (off64_t)length) {
        errno = EIO;
        return -1;
    }
    ssize_t (*next)(int, const void *, size_t, off64_t) = dlsym(RTLD_NEXT, "pwrite64");
    return next(fd, data, length, offset);
}

ssize_t pread64(int fd, void *data, size_t length, off64_t offset) {
    const char *stall = length >= 1 << 20 ? getenv("STALL_READS_WHILE") : NULL;
    stall = stall ? stall : getenv("STALL_ALL_READS_WHILE");
    while (stall && access(stall, F_OK) == 0) {
        close(creat("stalled", 0600));
        usleep(1000);
    }
    ssize_t (*next)(int, void *, size_t, off64_t) = dlsym(RTLD_NEXT, "pread64");
    return next(fd, data, length, offset);
}

static void count_sync(void) {
    static long long edges;
    if (++edges == number("KILL_AT_SYNC")) {
        raise(SIGKILL);
    }
}

int fsync(int fd) {
    int (*next)(int) = dlsym(RTLD_NEXT, "fsync");
    count_sync();
    int result = next(fd);
    count_sync();
    return result;
}
