/* The rosters of the apps that are being looked up. One is loaded behind the loop once the database
 * has given enough answers to have paid for it, and is dropped when nobody has asked for a while.
 * For the loop's thread only. */
#ifndef VKW_DAEMON_ROSTERS_H
#define VKW_DAEMON_ROSTERS_H

#include "daemon/server/call.h"
#include "daemon/server/quick.h"

struct rosters;

/* NULL when out of memory. */
struct rosters *rosters_create(struct daemon *daemon, uv_loop_t *loop);
/* Lets the loop end. Destroy it after that. */
void rosters_stop(struct rosters *rosters);
void rosters_destroy(struct rosters *rosters);

/* Given a connection's unread input, so that pipelined lookups wait for memory together. */
void rosters_foresee(struct rosters *rosters, const struct greeting *greeting,
                     struct vkw_bytes input);
/* As quick_answer, for a client's app and target. */
bool rosters_answer(struct rosters *rosters, const struct greeting *greeting,
                    const struct quick_lookup *lookup, struct vkw_buffer *out);
/* Tells of the reply to a lookup that rosters_answer left to the database. */
void rosters_note(struct rosters *rosters, const struct greeting *greeting,
                  const Vkw__Found *found);

#endif
