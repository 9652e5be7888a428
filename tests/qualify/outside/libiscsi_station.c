/*
 * Downloads every file of a cartridge with libiscsi's synchronous API. It erases nothing.
 *
 *     gcc -Wall -Wextra -o libiscsi_station libiscsi_station.c -liscsi
 *     libiscsi_station HOST PORT IQN OUT
 *
 * It reads the big-endian directory of IRIG 106 section 10.5, and leaves reconnecting to the library's defaults.
 */
#include <errno.h>
#include <limits.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>

enum {
    LUN = 0,
    TIMEOUT_SECONDS = 20,
    CHUNK_BYTES = 1 << 20,
    HEADER_BYTES = 64,
    ENTRY_BYTES = 112,
    NAME_BYTES = 56,
};

struct disk {
    struct iscsi_context *iscsi;
    uint64_t blocks;
    uint32_t block_size;
};

static _Noreturn void fail(const char *what, const char *why)
{
    fprintf(stderr, "libiscsi_station: %s: %s\n", what, why);
    exit(EXIT_FAILURE);
}

static uint64_t big_endian(const unsigned char *bytes, int count)
{
    uint64_t value = 0;
    for (int i = 0; i < count; i++) {
        value = value << 8 | bytes[i];
    }
    return value;
}

/* Exits unless the command succeeded and returned `length` bytes. */
static void check(const struct disk *disk, const struct scsi_task *task, const char *command, uint32_t length)
{
    if (task == NULL || task->status != SCSI_STATUS_GOOD) {
        fail(command, iscsi_get_error(disk->iscsi));
    }
    if ((uint32_t)task->datain.size != length) {
        fail(command, "wrong amount of data");
    }
}

static struct disk open_disk(const char *host, const char *port, const char *target)
{
    struct disk disk = {.iscsi = iscsi_create_context("iqn.2017-10.org.example:libiscsi-station")};
    if (disk.iscsi == NULL) {
        fail("libiscsi", "cannot create a context");
    }
    iscsi_set_targetname(disk.iscsi, target);
    iscsi_set_session_type(disk.iscsi, ISCSI_SESSION_NORMAL);
    iscsi_set_timeout(disk.iscsi, TIMEOUT_SECONDS);

    char portal[300];
    snprintf(portal, sizeof portal, "%s:%s", host, port);
    if (iscsi_full_connect_sync(disk.iscsi, portal, LUN) != 0) {
        fail("login", iscsi_get_error(disk.iscsi));
    }

    struct scsi_task *task = iscsi_readcapacity10_sync(disk.iscsi, LUN, 0, 0);
    check(&disk, task, "READ CAPACITY", 8);
    disk.blocks = big_endian(task->datain.data, 4) + 1;
    disk.block_size = big_endian(task->datain.data + 4, 4);
    scsi_free_scsi_task(task);
    if (disk.block_size < 512 || disk.block_size > CHUNK_BYTES) {
        fail("READ CAPACITY", "unsupported block size");
    }
    return disk;
}

/* The caller frees the task. */
static struct scsi_task *read_blocks(const struct disk *disk, uint64_t address, uint32_t count)
{
    if (address >= disk->blocks || count > disk->blocks - address) {
        fail("directory", "an address is past the end of the disk");
    }
    uint32_t length = count * disk->block_size;
    struct scsi_task *task = iscsi_read10_sync(disk->iscsi, LUN, address, length, disk->block_size, 0, 0, 0, 0, 0);
    check(disk, task, "READ", length);
    return task;
}

static void save_file(const struct disk *disk, const unsigned char *entry, const char *out)
{
    uint64_t address = big_endian(entry + 56, 8);
    uint64_t blocks = big_endian(entry + 64, 8);
    uint64_t remaining = big_endian(entry + 72, 8);
    if (blocks == 0 || address == UINT64_MAX) {
        return; /* Deleted or unused. */
    }

    char name[NAME_BYTES + 1] = {0};
    memcpy(name, entry, NAME_BYTES);
    if (strchr(name, '/') != NULL) {
        fail(name, "the name has a slash");
    }
    if (remaining == UINT64_MAX) {
        remaining = blocks * disk->block_size; /* The size is optional. */
    } else if (remaining > blocks * disk->block_size) {
        fail(name, "the file is larger than its blocks");
    }

    char path[PATH_MAX];
    if (snprintf(path, sizeof path, "%s/%s", out, name) >= (int)sizeof path) {
        fail(name, "the path is too long");
    }
    FILE *file = fopen(path, "wb");
    if (file == NULL) {
        fail(path, strerror(errno));
    }

    uint32_t chunk = CHUNK_BYTES / disk->block_size * disk->block_size;
    while (remaining > 0) {
        uint32_t length = remaining < chunk ? remaining : chunk;
        uint32_t count = (length + disk->block_size - 1) / disk->block_size;
        struct scsi_task *task = read_blocks(disk, address, count);
        if (fwrite(task->datain.data, 1, length, file) != length) {
            fail(path, strerror(errno));
        }
        scsi_free_scsi_task(task);
        address += count;
        remaining -= length;
    }
    if (fclose(file) != 0) {
        fail(path, strerror(errno));
    }
}

static void save_all(const struct disk *disk, const char *out)
{
    uint64_t address = 1;
    uint64_t previous = 1;
    for (;;) {
        struct scsi_task *task = read_blocks(disk, address, 1);
        const unsigned char *block = task->datain.data;
        if (memcmp(block, "FORTYtwo", 8) != 0) {
            fail("directory", "wrong magic number");
        }
        uint64_t count = big_endian(block + 10, 2);
        uint64_t forward = big_endian(block + 48, 8);
        /* This also ends a chain that loops. */
        if (big_endian(block + 56, 8) != previous) {
            fail("directory", "wrong reverse link");
        }
        if (HEADER_BYTES + count * ENTRY_BYTES > disk->block_size) {
            fail("directory", "more entries than fit in a block");
        }

        for (uint64_t i = 0; i < count; i++) {
            save_file(disk, block + HEADER_BYTES + i * ENTRY_BYTES, out);
        }
        scsi_free_scsi_task(task);
        if (forward == address) {
            return;
        }
        previous = address;
        address = forward;
    }
}

int main(int argc, char **argv)
{
    if (argc != 5) {
        fprintf(stderr, "usage: libiscsi_station HOST PORT IQN OUT\n");
        return 2;
    }
    const char *out = argv[4];
    if (mkdir(out, 0777) != 0 && errno != EEXIST) {
        fail(out, strerror(errno));
    }

    struct disk disk = open_disk(argv[1], argv[2], argv[3]);
    save_all(&disk, out);
    iscsi_logout_sync(disk.iscsi);
    iscsi_destroy_context(disk.iscsi);
    return EXIT_SUCCESS;
}
