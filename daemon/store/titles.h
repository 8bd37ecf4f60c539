/* What people call an app whose name is a number or a code. A title is users' text, with the limits
 * of a name. Thread-safe. */
#ifndef VKW_DAEMON_STORE_TITLES_H
#define VKW_DAEMON_STORE_TITLES_H

#include "daemon/store/store.h"

/* "" if it has none. Does not block. */
struct vkw_text store_title(struct store *store, const struct app *app);
/* Follow with store_save_app. */
void store_set_title(struct store *store, struct app *app, const char *title);
/* The listed app of this name, or else the one of this title in any letter case. A number is never
 * taken for a title. VKW_NOT_FOUND if there is none, and VKW_CONFLICT if there are several. Does
 * not block. */
enum vkw_code store_find_titled(struct store *store, const char *text, struct app **app,
                                struct vkw_error *err);

#endif
