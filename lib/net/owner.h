/* Whose a blob is, if it was made on a client's side.
 *
 * A user's programs and sandboxes share one user id, so that does not tell them apart. What they
 * can write does. A client shows the daemon an empty file in its home, open for writing, and that
 * file's identity is its owner. Whoever can open the file so can already change what the programs
 * of that home run. To read or copy the file gains nothing. */
#ifndef VKW_NET_OWNER_H
#define VKW_NET_OWNER_H

#include "lib/util/file.h"
#include "lib/util/hash.h"

/* Empty if there is no home. */
struct vkw_path vkw_owner_path(void);
/* The descriptor to show, or -1 with errno set. */
int vkw_owner_open(bool create);
/* False if the descriptor proves nothing. It never asks a file system's server, so cannot block. */
bool vkw_owner_identify(int fd, uid_t user, struct vkw_hash *owner);

#endif
