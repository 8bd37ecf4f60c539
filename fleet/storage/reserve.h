/* A file that holds disk space back, so that on a full disk the operator can still revoke, purge
 * and collect, each of which writes before it frees anything. Several processes may share it. */
#ifndef VKW_FLEET_STORAGE_RESERVE_H
#define VKW_FLEET_STORAGE_RESERVE_H

#include "lib/util/file.h"

/* In `fleet` if that is on the storage's file system, so that no budget or backup counts it. */
struct vkw_path reserve_path(const char *fleet, const char *storage);
/* VKW_NO_SPACE unless the reserve is whole, or can be made so, and the disk has room besides. */
enum vkw_code reserve_fill(const char *path, struct vkw_error *err);
/* Frees enough for a file of `size` bytes. False if nothing is left. */
bool reserve_spend(const char *path, size_t size);

#endif
