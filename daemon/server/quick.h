/* The commonest request, a Lookup with nothing but keys, read and answered as bytes. Decoding and
 * encoding it as messages would take several times as long as finding the answers. */
#ifndef VKW_DAEMON_QUICK_H
#define VKW_DAEMON_QUICK_H

#include "daemon/store/roster.h"

/* Both are parts of the frame. */
struct quick_lookup {
    struct vkw_bytes id;
    struct vkw_bytes queries;
};

/* False for any other request, and for a Lookup with other fields or in another order. */
bool quick_parse(struct vkw_bytes frame, struct quick_lookup *lookup);
/* The first keys of the quick lookups that a connection's unread input starts with. Gives their
 * count, which is ROSTER_FORESIGHT at most. */
size_t quick_foresee(struct vkw_bytes input, struct roster_query *queries);
/* Appends the reply's frame, exactly as handle_lookup's would be. False, with nothing appended,
 * unless the roster has every answer. `algorithm` is the roster's. */
bool quick_answer(const struct quick_lookup *lookup, const struct roster *roster,
                  const uint8_t *algorithm, struct vkw_buffer *out);

#endif
