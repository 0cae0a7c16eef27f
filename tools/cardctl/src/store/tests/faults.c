// SPDX-License-Identifier: GPL-2.0-only
/*
 * Preloaded, this numbers the calls that change a file, and prints each on stderr.
 *
 * KILL_AT=N kills the process before call N. FULL_AT=N makes the disk full from call N on, until
 * a sealed file is removed.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <fcntl.h>
#include <unistd.h>

static atomic_int calls, is_full;

static int is_at(const char *fault, int call)
{
	return getenv(fault) && atoi(getenv(fault)) == call;
}

/* Returns whether the disk is full. */
static int step(const char *name, const char *path)
{
	int call = ++calls;

	if (is_at("KILL_AT", call))
		raise(SIGKILL);
	if (is_at("FULL_AT", call))
		is_full = 1;
	dprintf(2, "call %s %s\n", name, path);
	errno = ENOSPC;
	return is_full;
}

static int step_on(const char *name, int fd)
{
	char link[32], path[4096] = "";

	snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
	return fd > 2 && readlink(link, path, sizeof(path) - 1) > 0 &&
	       strncmp(path, "/memfd:", 7) && step(name, path);
}

ssize_t write(int fd, const void *data, size_t bytes)
{
	return step_on("write", fd) ? -1 : syscall(SYS_write, fd, data, bytes);
}

ssize_t pwrite64(int fd, const void *data, size_t bytes, off64_t at)
{
	return step_on("write", fd) ? -1 : syscall(SYS_pwrite64, fd, data, bytes, at);
}

int ftruncate64(int fd, off64_t bytes)
{
	return step_on("write", fd) ? -1 : syscall(SYS_ftruncate, fd, bytes);
}

int fsync(int fd)
{
	return step_on("sync", fd) ? -1 : syscall(SYS_fsync, fd);
}

int mkdir(const char *path, mode_t mode)
{
	if (access(path, F_OK) && step("mkdir", path))
		return -1;
	return mkdirat(AT_FDCWD, path, mode);
}

int rename(const char *from, const char *to)
{
	return step("rename", to) ? -1 : renameat(AT_FDCWD, from, AT_FDCWD, to);
}

int unlink(const char *path)
{
	if (!access(path, F_OK) && step("unlink", path) && strstr(path, ".img"))
		is_full = 0;
	return unlinkat(AT_FDCWD, path, 0);
}
