/* A stand-in for the passing of time, loaded with LD_PRELOAD. The monotonic clock is ahead by as many
 * seconds as the file "skipped" has bytes, and the time of day is behind by as many as "lagging" has. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <sys/stat.h>
#include <sys/timex.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *now) {
    int (*next)(clockid_t, struct timespec *) = dlsym(RTLD_NEXT, "clock_gettime");
    struct stat skipped;
    int result = next(clock, now);
    if (result == 0 && clock == CLOCK_MONOTONIC && stat("skipped", &skipped) == 0) {
        now->tv_sec += skipped.st_size;
    }
    if (result == 0 && clock == CLOCK_REALTIME && stat("lagging", &skipped) == 0) {
        now->tv_sec -= skipped.st_size;
    }
    return result;
}

/* The clock is synchronized while there is a file of that name. */
int adjtimex(struct timex *state) {
    state->maxerror = access("synchronized", F_OK) == 0 ? 1000 : 16000000;
    return 0;
}
