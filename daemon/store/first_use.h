/* When programs ask for an app's pipelines: how early in a run, and how recently. It holds for
 * every target and profile. A recipe that was only imported has no entry. Thread-safe. */
#ifndef VKW_DAEMON_STORE_FIRST_USE_H
#define VKW_DAEMON_STORE_FIRST_USE_H

#include "daemon/store/store.h"

/* A new time is stored only when it is this much later, which spares most runs the writes. */
#define FIRST_USE_PRECISION_S 3600

struct first_use {
    struct vkw_hash recipe;
    uint32_t position;       /* the fewest pipelines that any run asked for before it */
    uint64_t last_asked;     /* Unix time; 0 if only other machines have asked */
    uint64_t first_asked_us; /* when a run here made the entry, or 0; set by the store */
};

/* Keeps the lower position and the later time. Passes over recipes that the app does not have. */
enum vkw_code store_note_first_uses(struct store *store, struct app *app,
                                    const struct first_use *uses, size_t count,
                                    struct vkw_error *err);
bool store_find_first_use(struct store *store, const struct app *app, const struct vkw_hash *recipe,
                          struct first_use *use);
typedef enum vkw_code store_first_use_visit(void *context, const struct first_use *use,
                                            struct vkw_error *err);
enum vkw_code store_each_first_use(struct store *store, const struct app *app,
                                   store_first_use_visit *visit, void *context,
                                   struct vkw_error *err);
/* Fills an empty buffer with the earliest `most` of struct first_use, in order. */
enum vkw_code store_list_first_uses(struct store *store, const struct app *app, size_t most,
                                    struct vkw_buffer *out, struct vkw_error *err);

#endif
