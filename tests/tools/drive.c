/* A stand-in for the drive behind a loop device, loaded with LD_PRELOAD. It is built against the
 * system's headers, and hdparm, nvme-cli, sg3-utils and smartctl talk to it too. Variables choose:
 *
 *   DRIVE=ata|ata12|nvme|jmicron|asmedia|realtek|sas|discard   ata12 takes only the short pass-through
 *   SERIAL=text, MODEL=text
 *   ERASES=letters      block, overwrite, crypto and format, by their first letters
 *   MOOD=lies|fails|frozen   it says "done" and erases nothing; it says "failed"; it refuses
 *   DRIVE=hangs         a bridge that lets the long pass-through time out, and refuses all else
 *   NATIVE=n, REAL=n    its sectors with the HPA, and with the DCO too
 *   AMAC=1              it has an accessible maximum address in place of the HPA
 *   NAMESPACES=n
 *
 * Each command is appended to the file "drive.log", in hexadecimal. */
#define _GNU_SOURCE
#include <linux/fs.h>
#include <linux/loop.h>
#include <linux/nvme_ioctl.h>
#include <scsi/sg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "ioctl.h"

/* How many more questions an erase is under way for, and whether there has been one. */
static int polls, has_erased;

static const char *text(const char *name) {
    const char *value = getenv(name);
    return value ? value : "";
}

static int is(const char *name, const char *value) { return strcmp(text(name), value) == 0; }

static int has(char erase) { return strchr(text("ERASES"), erase) != NULL; }

static void note(const char *kind, const void *bytes, size_t length) {
    FILE *log = fopen("drive.log", "a");
    if (log) {
        fputs(kind, log);
        for (size_t n = 0; n < length; n++) {
            fprintf(log, " %02x", ((const uint8_t *)bytes)[n]);
        }
        fputc('\n', log);
        fclose(log);
    }
}

static uint64_t sectors(int fd) {
    uint64_t bytes = 0;
    real_ioctl(fd, BLKGETSIZE64, &bytes);
    return bytes / 512;
}

static uint64_t at_least(uint64_t least, const char *name) {
    uint64_t value = strtoull(text(name), NULL, 10);
    return value > least ? value : least;
}

static void resize(int fd, uint64_t count) {
    struct loop_info64 status;
    real_ioctl(fd, LOOP_GET_STATUS64, &status);
    status.lo_sizelimit = count * 512;
    real_ioctl(fd, LOOP_SET_STATUS64, &status);
}

static void erase(int fd) {
    if (is("MOOD", "")) {
        uint64_t range[2] = {0, sectors(fd) * 512};
        real_ioctl(fd, BLKZEROOUT, range);
    }
    polls = 2;
    has_erased = 1;
}

static int is_erasing(void) { return polls > 0 && polls--; }

static void put(uint8_t *at, uint64_t value, int length) {
    for (int n = 0; n < length; n++) {
        at[n] = value >> (8 * n);
    }
}

static void put_text(uint8_t *at, const char *words, size_t length, int is_swapped) {
    for (size_t n = 0; n < length; n++) {
        at[n ^ is_swapped] = n < strlen(words) ? words[n] : ' ';
    }
}

static int check_condition(sg_io_hdr_t *request, const uint8_t *sense, size_t length) {
    request->sb_len_wr = length < request->mx_sb_len ? length : request->mx_sb_len;
    memcpy(request->sbp, sense, request->sb_len_wr);
    request->status = 2;
    request->masked_status = 1;
    request->driver_status = 8;
    return 0;
}

static int refuse(sg_io_hdr_t *request, uint8_t key, uint8_t code) {
    const uint8_t sense[8] = {0x72, key, code};
    return check_condition(request, sense, sizeof sense);
}

static void identify_ata(int fd, uint8_t *data) {
    put_text(data + 20, text("SERIAL"), 20, 1);
    put_text(data + 46, "FW1", 8, 1);
    put_text(data + 54, *text("MODEL") ? text("MODEL") : "Stand-in SATA", 40, 1);
    put(data + 2 * 49, 0x0200, 2);
    put(data + 2 * 59, (*text("ERASES") ? 1 << 12 : 0) | has('c') << 13 | has('o') << 14 | has('b') << 15, 2);
    put(data + 2 * 60, sectors(fd), 4);
    put(data + 2 * 80, 0x07F0, 2);
    put(data + 2 * 82, is("AMAC", "1") ? 0 : 1 << 10, 2);
    put(data + 2 * 83, 0x4000 | 1 << 10 | (*text("REAL") ? 1 << 11 : 0), 2);
    put(data + 2 * 86, 0x8000 | 1 << 10, 2);
    put(data + 2 * 87, 0x4000 | 1 << 8, 2);
    put(data + 2 * 100, sectors(fd), 8);
    put(data + 2 * 108, 0x5002, 2);
    put(data + 2 * 111, *text("SERIAL"), 2);
    put(data + 2 * 119, 0x4000 | is("AMAC", "1") << 8, 2);
    put(data + 2 * 120, 0x4000, 2);
}

static int ata(int fd, sg_io_hdr_t *request) {
    const uint8_t *cdb = request->cmdp;
    int is_short = cdb[0] == 0xA1, is_error = 0;
    uint8_t command = cdb[is_short ? 9 : 14], features = cdb[is_short ? 3 : 4];
    uint64_t lba = 0, count = 0, native = at_least(sectors(fd), "NATIVE");
    for (int n = 0; n < 3 && !is_short; n++) {
        lba |= (uint64_t)cdb[8 + 2 * n] << (8 * n) | (uint64_t)cdb[7 + 2 * n] << (8 * n + 24);
    }
    if (command == 0xEC || (command == 0xB1 && features == 0xC2)) {
        memset(request->dxferp, 0, 512);
        if (command == 0xEC) {
            identify_ata(fd, request->dxferp);
        } else {
            put((uint8_t *)request->dxferp + 6, at_least(native, "REAL") - 1, 8);
        }
        return 0;
    } else if (command == 0x27 || (command == 0x78 && features == 0)) {
        lba = native - 1;
    } else if (command == 0x37 || (command == 0x78 && features == 1)) {
        is_error = is("MOOD", "frozen") || lba >= native;
        resize(fd, is_error ? sectors(fd) : lba + 1);
    } else if (command == 0xB1 && features == 0xC0) {
        is_error = native > sectors(fd);
        resize(fd, is_error ? sectors(fd) : at_least(native, "REAL"));
    } else if (command == 0xB4 && features == 0) {
        count = is_erasing() ? 0x4000 : is("MOOD", "frozen") ? 0x2000 : has_erased && !is("MOOD", "fails") ? 0x8000 : 0;
        is_error = has_erased && count == 0;
        lba = count == 0x4000 ? 0x8000 : 0xFFFF;
    } else if (command == 0xB4 && !is("MOOD", "frozen")) {
        erase(fd);
        count = 0x4000;
    } else {
        is_error = 1;
    }
    uint8_t sense[22] = {0x72, is_error ? 0x0B : 0x01, 0, is_error ? 0 : 0x1D, 0, 0, 0, 14, 0x09, 0x0C, !is_short, is_error << 2};
    sense[12] = count >> 8;
    for (int n = 0; n < 3; n++) {
        sense[15 + 2 * n] = lba >> (8 * n);
        sense[14 + 2 * n] = lba >> (8 * n + 24);
    }
    sense[20] = 0x40;
    sense[21] = 0x50 | is_error;
    return check_condition(request, sense, sizeof sense);
}

/* Returns the command's status. */
static int nvme(int fd, uint8_t opcode, uint32_t word_10, uint8_t *data, size_t length) {
    uint32_t namespaces = at_least(1, "NAMESPACES");
    if (length > 0) {
        memset(data, 0, length);
    }
    if (opcode == 0x06 && (word_10 & 0xFF) == 1) {
        put_text(data + 4, text("SERIAL"), 20, 0);
        put_text(data + 24, "Stand-in NVMe", 40, 0);
        put_text(data + 64, "FW2", 8, 0);
        data[256] = has('f') << 1;
        data[328] = has('c') | has('b') << 1 | has('o') << 2;
        put(data + 516, namespaces, 4);
    } else if (opcode == 0x06 && (word_10 & 0xFF) == 0) {
        put(data, at_least(sectors(fd), "NATIVE"), 8);
        data[25] = 3;
        data[26] = 2;
        data[127] = *text("SERIAL");
        data[128 + 4 * 2 + 2] = 9;
    } else if (opcode == 0x06 && (word_10 & 0xFF) == 2) {
        for (uint32_t n = 0; n < namespaces; n++) {
            put(data + 4 * n, n + 1, 4);
        }
    } else if (opcode == 0x02 && (word_10 & 0xFF) == 0x81) {
        put(data, 0x8000, 2);
        data[2] = is_erasing() ? 2 : is("MOOD", "fails") ? 3 : has_erased;
    } else if (opcode == 0x84 && (word_10 & 7) == 1) {
        has_erased = 0;
    } else if ((opcode == 0x84 || opcode == 0x80) && !is("MOOD", "frozen")) {
        erase(fd);
    } else {
        return 0x4002;
    }
    return 0;
}

static int jmicron(int fd, sg_io_hdr_t *request) {
    static uint32_t command[128];
    static int status;
    uint8_t phase = request->cmdp[1] & 0x0F, *data = request->dxferp;
    if (phase == 0) {
        memcpy(command, data, sizeof command);
    } else if (phase == 0xF) {
        memset(data, 0, 512);
        memcpy(data, "NVME", 4);
        put(data + 20, (uint32_t)status << 17, 4);
    } else {
        status = nvme(fd, command[2], command[12], data, request->dxfer_len);
    }
    return 0;
}

static int sas(int fd, sg_io_hdr_t *request) {
    const uint8_t *cdb = request->cmdp;
    uint8_t reply[36] = {0};
    if (cdb[0] == 0x48 && (cdb[1] & 0x1F) == 0x1F) {
        has_erased = 0;
    } else if (cdb[0] == 0x48 && has(" obc"[cdb[1] & 3])) {
        erase(fd);
    } else if (cdb[0] == 0xA3 && cdb[3] == 0x48) {
        reply[1] = has(" obc"[cdb[5] & 3]) ? 3 : 1;
    } else if (cdb[0] == 0x03) {
        memcpy(reply, is_erasing() ? "\x70\0\x02\0\0\0\0\x0A\0\0\0\0\x04\x1B\0\x80\x80\0" : "\x70\0\0\0\0\0\0\x0A\0\0\0\0\0\0\0\0\0\0", 18);
    } else if (cdb[0] == 0x00 && has_erased && is("MOOD", "fails")) {
        return refuse(request, 0x03, 0x31);
    } else if (cdb[0] == 0x12 && cdb[1] == 0) {
        reply[4] = sizeof reply - 5;
    } else if (cdb[0] != 0x00) {
        return refuse(request, 0x05, 0x20);
    }
    if (request->dxfer_direction == SG_DXFER_FROM_DEV) {
        memcpy(request->dxferp, reply, request->dxfer_len < sizeof reply ? request->dxfer_len : sizeof reply);
    }
    return 0;
}

static int scsi(int fd, sg_io_hdr_t *request) {
    const uint8_t *cdb = request->cmdp;
    note("scsi", cdb, request->cmd_len);
    if (request->dxfer_direction == SG_DXFER_TO_DEV) {
        note("data", request->dxferp, request->dxfer_len);
    }
    if ((is("DRIVE", "ata") && cdb[0] == 0x85) || (strstr(text("DRIVE"), "ata") && cdb[0] == 0xA1)) {
        return ata(fd, request);
    } else if (is("DRIVE", "hangs") && cdb[0] == 0x85) {
        const int timed_out = 0x03;
        usleep(1000 * request->timeout);
        request->host_status = timed_out;
        return 0;
    } else if (is("DRIVE", "jmicron") && cdb[0] == 0xA1) {
        return jmicron(fd, request);
    } else if (is("DRIVE", "asmedia") && cdb[0] == 0xE6) {
        return nvme(fd, cdb[1], cdb[3], request->dxferp, request->dxfer_len) ? refuse(request, 0x05, 0x24) : 0;
    } else if (is("DRIVE", "realtek") && cdb[0] == 0xE4) {
        return nvme(fd, cdb[3], cdb[4], request->dxferp, request->dxfer_len) ? refuse(request, 0x05, 0x24) : 0;
    }
    return is("DRIVE", "sas") ? sas(fd, request) : refuse(request, 0x05, 0x20);
}

static int intercept(int fd, unsigned long request, void *data) {
    if (request == SG_IO) {
        return scsi(fd, data);
    } else if (request == NVME_IOCTL_ID && is("DRIVE", "nvme")) {
        return 1;
    } else if ((uint32_t)request == NVME_IOCTL_ADMIN_CMD && is("DRIVE", "nvme")) {
        struct nvme_admin_cmd *command = data, shown = *command;
        /* What is left is all that reaches the drive. */
        shown.addr = shown.timeout_ms = shown.result = 0;
        note("nvme", &shown, sizeof shown);
        return nvme(fd, command->opcode, command->cdw10, (uint8_t *)(uintptr_t)command->addr, command->data_len);
    } else if (request == BLKSECDISCARD && is("DRIVE", "discard")) {
        erase(fd);
        return 0;
    }
    return real_ioctl(fd, request, data);
}
