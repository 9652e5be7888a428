/* The opening of every stand-in's ioctl. It calls the stand-in's `intercept`, which passes on what
 * is not its own to `real_ioctl`. */
#include <dlfcn.h>
#include <stdarg.h>

static int intercept(int fd, unsigned long request, void *data);

static int real_ioctl(int fd, unsigned long request, void *data) {
    int (*next)(int, unsigned long, ...) = dlsym(RTLD_NEXT, "ioctl");
    return next(fd, request, data);
}

int ioctl(int fd, unsigned long request, ...) {
    va_list arguments;
    va_start(arguments, request);
    void *data = va_arg(arguments, void *);
    va_end(arguments);
    return intercept(fd, request, data);
}
