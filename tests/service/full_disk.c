/* Preloaded, it fails each write to a file below $FULL_DISK_DIR with ENOSPC while the file $FULL_DISK_FLAG exists.
   A real file system that can fill up would take privileges to mount. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t write(int fd, const void *bytes, size_t count) {
    const char *dir = getenv("FULL_DISK_DIR"), *flag = getenv("FULL_DISK_FLAG");
    char link[40], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (dir && flag && access(flag, F_OK) == 0 && readlink(link, path, sizeof path - 1) > 0 &&
        strncmp(path, dir, strlen(dir)) == 0) {
        errno = ENOSPC;
        return -1;
    }
    return syscall(SYS_write, fd, bytes, count);
}
