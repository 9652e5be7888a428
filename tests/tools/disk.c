/* A stand-in for what a disk and the power can do, loaded with LD_PRELOAD. Variables choose:
 *
 *   KILL_AT_WRITE=n     the process is killed just before its nth positioned write
 *   KILL_AT_SYNC=n      likewise at the nth start or end of an fsync
 *   STALL_WHILE=path    positioned writes wait while that file exists
 *   BAD_OFFSET=n        writes that touch that byte fail with EIO
 *   DRIVE=discard|sanitize|broken   the erase command that the drive has
 *   NATIVE_SECTORS=n    the drive's answer to READ NATIVE MAX ADDRESS EXT
 *
 * Requests to the drive are appended to the file "drive.log". */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/fs.h>
#include <scsi/sg.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "ioctl.h"

static long long number(const char *name) {
    const char *text = getenv(name);
    return text ? atoll(text) : -1;
}

static int drive_is(const char *kind) {
    const char *drive = getenv("DRIVE");
    return drive && strcmp(drive, kind) == 0;
}

static void note(const char *what, unsigned long long value) {
    FILE *log = fopen("drive.log", "a");
    if (log) {
        fprintf(log, "%s %llu\n", what, value);
        fclose(log);
    }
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

static int scsi(sg_io_hdr_t *request) {
    unsigned char sense[22] = {0x72, 0x05, 0x20};
    const unsigned char *cdb = request->cmdp;
    if (request->interface_id != 'S' || request->dxfer_direction != SG_DXFER_NONE || request->mx_sb_len < 22) {
        abort();
    }
    if (request->cmd_len == 10 && cdb[0] == 0x48 && (cdb[1] & 0x1F) == 2) {
        note("sanitize", request->timeout / 3600000);
        if (drive_is("sanitize")) {
            return 0;
        }
        sense[1] = drive_is("broken") ? 0x03 : 0x05;
    } else if (request->cmd_len == 16 && cdb[0] == 0x85 && cdb[14] == 0x27 && number("NATIVE_SECTORS") > 0) {
        long long last = number("NATIVE_SECTORS") - 1;
        memcpy(sense, "\x72\x01\x00\x1D\0\0\0\x0E\x09\x0C\x01", 11);
        for (int n = 0; n < 3; n++) {
            sense[15 + 2 * n] = last >> (8 * n);
            sense[14 + 2 * n] = last >> (8 * n + 24);
        }
        sense[21] = 0x50;
    }
    memcpy(request->sbp, sense, sizeof sense);
    request->sb_len_wr = sizeof sense;
    request->status = 2;
    return 0;
}

static int intercept(int fd, unsigned long request, void *data) {
    if (request == SG_IO) {
        return scsi(data);
    }
    if (request == BLKSECDISCARD && drive_is("discard")) {
        note("discard", ((const uint64_t *)data)[1]);
        return 0;
    }
    return real_ioctl(fd, request, data);
}
