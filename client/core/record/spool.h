/* Items that wait their turn in a nameless temporary file. A game that is loading creates modules
 * ten times as fast as a daemon stores them, and its memory is not ours to fill with the
 * difference. Any thread may put, while one takes. A forked child starts with an empty spool. */
#ifndef VKW_CLIENT_CORE_RECORD_SPOOL_H
#define VKW_CLIENT_CORE_RECORD_SPOOL_H

#include "client/core/fork_mutex.h"
#include "client/core/record/submit.h"

struct spool {
    _Atomic uint64_t backlog; /* bytes that are put, and not yet passed */
    struct fork_mutex mutex;  /* of all below */
    int fd;                   /* -1 while it is empty */
    uint64_t capacity;
    uint64_t end;
    struct vkw_map children; /* the objects that its items refer to, by name; it holds them */
};

void spool_init(struct spool *spool);
void spool_finish(struct spool *spool);

/* Copies the item. False if the backlog is `most` already, or the file can take no more. */
bool spool_put(struct spool *spool, const struct submit_item *item, uint64_t most);
/* The oldest items as a list, of about `bytes`. They stay in the backlog until spool_pass is
 * given `*taken`. If the file cannot be read, that is the whole backlog, and the list is empty. */
struct submit_item *spool_peek(struct spool *spool, size_t bytes, uint64_t *taken);
void spool_pass(struct spool *spool, uint64_t taken);

#endif
