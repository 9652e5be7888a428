/* A stand-in for a hardware clock, loaded with LD_PRELOAD. The clock's "device" is a file that
 * says "ok", "low" or "dead". Its time starts at 2001-09-09 01:46:40. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/rtc.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "ioctl.h"

static time_t started;

__attribute__((constructor)) static void start(void) { started = time(NULL); }

static int read_time(struct rtc_time *out) {
    time_t now = 1000000000 + time(NULL) - started;
    struct tm parts;
    gmtime_r(&now, &parts);
    *out = (struct rtc_time){.tm_sec = parts.tm_sec,   .tm_min = parts.tm_min, .tm_hour = parts.tm_hour,
                             .tm_mday = parts.tm_mday, .tm_mon = parts.tm_mon, .tm_year = parts.tm_year};
    return 0;
}

static int intercept(int fd, unsigned long request, void *data) {
    if (request == RTC_SET_TIME) {
        abort();
    }
    if (request != RTC_RD_TIME && request != RTC_VL_READ) {
        return real_ioctl(fd, request, data);
    }
    char state = 0;
    if (pread(fd, &state, 1, 0) != 1 || state == 'd') {
        errno = EINVAL;
        return -1;
    }
    if (request == RTC_RD_TIME) {
        return read_time(data);
    }
    *(unsigned int *)data = state == 'l' ? RTC_VL_BACKUP_LOW : RTC_VL_BACKUP_SWITCH;
    return 0;
}
