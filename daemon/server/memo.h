/* Replies to recent small lookups, as bytes, so that asking again costs neither a read of the
 * database nor any decoding. For the loop's thread only. Starts as {0}, and stays within 4 MiB. */
#ifndef VKW_DAEMON_MEMO_H
#define VKW_DAEMON_MEMO_H

#include "daemon/server/call.h"

struct memo {
    struct memo_entry *entries;
};

/* All that a reply depends on besides its request. */
struct memo_scope {
    uint8_t greeting[16];
    uint64_t epoch; /* store_names_epoch(), from before the request is carried out */
};

void memo_finish(struct memo *memo);
void memo_scope_init(struct memo_scope *scope, const struct greeting *greeting);

/* Appends the reply's frame to `out`, if there is one for this request's. */
bool memo_answer(const struct memo *memo, const struct memo_scope *scope, struct vkw_bytes frame,
                 struct vkw_buffer *out);
/* Keeps the reply of a call that has run, if nothing but a new epoch can change it. */
void memo_keep(struct memo *memo, const struct memo_scope *scope, struct vkw_bytes frame,
               const struct call *call);

#endif
