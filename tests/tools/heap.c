/* Loaded with LD_PRELOAD. Four times a second it replaces the file that HEAP_FILE names with the bytes
 * that the process has allocated and not freed. Resident memory also counts what malloc keeps for reuse. */
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static void *report(void *path) {
    char draft[4096];
    snprintf(draft, sizeof draft, "%s.new", (const char *)path);
    for (FILE *file; (file = fopen(draft, "w")); usleep(250000)) {
        struct mallinfo2 heap = mallinfo2();
        fprintf(file, "%zu\n", heap.uordblks + heap.hblkhd);
        fclose(file);
        rename(draft, path);
    }
    return NULL;
}

__attribute__((constructor)) static void start(void) {
    pthread_t thread;
    if (!getenv("HEAP_FILE") || pthread_create(&thread, NULL, report, getenv("HEAP_FILE")) != 0) {
        abort();
    }
}
