/* A stand-in for Linux's FireWire devices, loaded with LD_PRELOAD and built on the kernel's header.
 *
 * fw0 is the controller's own node, fw1 a node on another card, and fw2 the host. That host is
 * whoever connects to the socket "wire", in the virtual bus's framing. Node IDs change at every
 * reset. What the kernel would refuse, or what would go astray on a real bus, aborts. */
#define _GNU_SOURCE
#include <assert.h>
#include <endian.h>
#include <linux/firewire-cdev.h>
#include <pthread.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "ioctl.h"

#define ROM 0xfffff0000400
#define BUS_RESET 0xf0
enum { OWN, OTHER_CARD, HOST, DEVICES };

struct frame {
    uint8_t kind, rcode;
    uint16_t node;
    uint32_t label, generation, length;
    uint64_t offset;
};

static pthread_mutex_t lock = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static ino_t inodes[DEVICES];
static int events[DEVICES] = {-1, -1, -1}, wire = -1;
/* Close to its wrap, as on a controller that has run for a while. */
static uint8_t generation = 253;
static uint64_t base, size;
static uint32_t rom[256] = {0x04040000, 0x31333934, 0, 0x00112233, 0x44556677, 0x00010000}, asked[256];

static uint32_t node_id(int device) { return 0xffc0 + (generation + (device != OWN)) % 2; }

static void to_host(uint8_t kind, uint8_t rcode, uint32_t label, uint32_t length, uint64_t offset, const void *data) {
    struct frame frame = {kind, rcode, htobe16(node_id(HOST)), htobe32(label), htobe32(generation), htobe32(length), htobe64(offset)};
    send(wire, &frame, sizeof frame, MSG_NOSIGNAL);
    send(wire, data, data ? length : 0, MSG_NOSIGNAL);
}

static void queue(int device, const void *event, size_t header, const void *data, size_t length) {
    char bytes[4200] = {0};
    memcpy(bytes, event, header);
    memcpy(bytes + header, data, length);
    /* As the kernel does, it sends the structure's padding too. */
    send(events[device], bytes, (header + 7) / 8 * 8 + length, MSG_NOSIGNAL);
}

static struct fw_cdev_event_bus_reset place(int device) {
    return (struct fw_cdev_event_bus_reset){
        .type = FW_CDEV_EVENT_BUS_RESET, .node_id = node_id(device), .local_node_id = node_id(OWN), .generation = generation};
}

/* At every other reset our own device hears nothing, as when a host's request overtakes the news. */
static void reset_bus(void) {
    generation++;
    for (int device = generation % 2; device < DEVICES; device++) {
        struct fw_cdev_event_bus_reset event = place(device);
        queue(device, &event, sizeof event, "", 0);
    }
    to_host(BUS_RESET, 0, 0, 0, 0, NULL);
}

static void from_host(const struct frame *frame, const char *data) {
    uint32_t label = be32toh(frame->label), length = be32toh(frame->length), kind = frame->kind;
    uint64_t offset = be64toh(frame->offset);
    int is_read = kind == TCODE_READ_QUADLET_REQUEST || kind == TCODE_READ_BLOCK_REQUEST;
    uint8_t response = is_read ? kind + 2 : TCODE_WRITE_RESPONSE;
    if (kind == BUS_RESET) {
        reset_bus();
    } else if (!is_read && kind > TCODE_WRITE_BLOCK_REQUEST) {
        struct fw_cdev_event_response event = {label, FW_CDEV_EVENT_RESPONSE, frame->rcode, length};
        queue(HOST, &event, offsetof(struct fw_cdev_event_response, data), data, length);
    } else if (be32toh(frame->generation) != generation) {
        to_host(response, RCODE_GENERATION, label, 0, 0, NULL);
    } else if (is_read && offset >= ROM && offset + length <= ROM + sizeof rom) {
        uint32_t swapped[256];
        for (int n = 0; n < 256; n++) {
            swapped[n] = htobe32(rom[n]);
        }
        to_host(response, 0, label, length, 0, (char *)swapped + (offset - ROM));
    } else if (offset >= base && offset + length <= base + size) {
        struct fw_cdev_event_request2 event = {
            .type = FW_CDEV_EVENT_REQUEST2, .tcode = kind, .offset = offset, .source_node_id = node_id(HOST),
            .destination_node_id = node_id(OWN), .card = 3, .generation = generation, .handle = label, .length = length};
        asked[label % 256] = is_read ? length : 0;
        queue(OWN, &event, offsetof(struct fw_cdev_event_request2, data), data, length);
    } else {
        to_host(response, RCODE_ADDRESS_ERROR, label, 0, 0, NULL);
    }
}

static void *serve(void *listener) {
    for (int host; (host = accept((intptr_t)listener, NULL, NULL)) >= 0;) {
        struct frame frame = {.kind = BUS_RESET};
        char data[4096] = {0};
        do {
            uint32_t kind = frame.kind, length = kind < 2 || kind == 6 || kind == 7 ? be32toh(frame.length) : 0;
            assert(length <= sizeof data);
            if (length > 0 && recv(host, data, length, MSG_WAITALL) != length) {
                break;
            }
            pthread_mutex_lock(&lock);
            wire = host;
            from_host(&frame, data);
            pthread_mutex_unlock(&lock);
        } while (recv(host, &frame, sizeof frame, MSG_WAITALL) == sizeof frame);
        pthread_mutex_lock(&lock);
        wire = -1;
        close(host);
        pthread_mutex_unlock(&lock);
    }
    return NULL;
}

static void add_descriptor(const struct fw_cdev_add_descriptor *descriptor) {
    const uint32_t *data = (const uint32_t *)(uintptr_t)descriptor->data;
    uint32_t covered = 0;
    while (covered < descriptor->length) {
        covered += (data[covered] >> 16) + 1;
    }
    assert(covered == descriptor->length && covered <= 249);
    rom[6] = descriptor->key | 1;
    memcpy(&rom[7], data, 4 * covered);

    struct sockaddr_un address = {AF_UNIX, "wire"};
    int listener = socket(AF_UNIX, SOCK_STREAM, 0);
    pthread_t thread;
    int failed = bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, 4) ||
                 pthread_create(&thread, NULL, serve, (void *)(intptr_t)listener);
    assert(!failed);
}

static void send_request(const struct fw_cdev_send_request *request) {
    assert(request->length <= 4096 && request->closure <= UINT32_MAX);
    if (request->generation == generation) {
        to_host(request->tcode, 0, request->closure, request->length, request->offset, (void *)(uintptr_t)request->data);
    } else {
        struct fw_cdev_event_response event = {request->closure, FW_CDEV_EVENT_RESPONSE, RCODE_GENERATION, 0};
        queue(HOST, &event, offsetof(struct fw_cdev_event_response, data), "", 0);
    }
}

static void act(int device, unsigned long request, void *data) {
    if (request == FW_CDEV_IOC_GET_INFO) {
        struct fw_cdev_get_info *info = data;
        struct fw_cdev_event_bus_reset now = place(device);
        assert(info->version >= 4);
        info->card = device == OTHER_CARD ? 4 : 3;
        memcpy((void *)(uintptr_t)info->bus_reset, &now, 36);
    } else if (request == FW_CDEV_IOC_SEND_REQUEST && device == HOST) {
        send_request(data);
    } else if (request == FW_CDEV_IOC_ALLOCATE && device == OWN) {
        struct fw_cdev_allocate *range = data;
        base = range->offset += 0x2000;
        size = range->length;
        assert(base + size <= range->region_end);
    } else if (request == FW_CDEV_IOC_ADD_DESCRIPTOR && device == OWN) {
        add_descriptor(data);
    } else if (request == FW_CDEV_IOC_SEND_RESPONSE && device == OWN) {
        const struct fw_cdev_send_response *it = data;
        assert(it->length == asked[it->handle % 256]);
        to_host(it->length == 0 ? 2 : it->length == 4 ? 6 : 7, it->rcode, it->handle, it->length, 0, (void *)(uintptr_t)it->data);
    } else {
        assert(request == FW_CDEV_IOC_INITIATE_BUS_RESET);
        reset_bus();
    }
}

static int intercept(int fd, unsigned long request, void *data) {
    struct stat file;
    for (int device = 0; _IOC_TYPE(request) == '#' && device < DEVICES; device++) {
        if (fstat(fd, &file) == 0 && file.st_ino == inodes[device]) {
            pthread_mutex_lock(&lock);
            act(device, request, data);
            pthread_mutex_unlock(&lock);
            return 0;
        }
    }
    return real_ioctl(fd, request, data);
}

/* Each read of a device gives one event, as a read of this kind of socket gives one message. */
int open64(const char *path, int flags, int mode) {
    const char *name = strstr(path, "/fw");
    int ends[2];
    struct stat file;
    if (!name || strlen(name) != 4 || socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends) || fstat(ends[0], &file)) {
        int (*next)(const char *, int, int) = dlsym(RTLD_NEXT, "open64");
        return next(path, flags, mode);
    }
    pthread_mutex_lock(&lock);
    inodes[name[3] - '0'] = file.st_ino;
    events[name[3] - '0'] = ends[1];
    pthread_mutex_unlock(&lock);
    return ends[0];
}
