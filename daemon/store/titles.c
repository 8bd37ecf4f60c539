#include "daemon/store/titles.h"

#include <strings.h>

#include "daemon/store/internal.h"

struct vkw_text store_title(struct store *store, const struct app *app)
{
    struct vkw_text title;
    pthread_mutex_lock(&store->mutex);
    vkw_text_copy(title.text, sizeof title.text, app->title);
    pthread_mutex_unlock(&store->mutex);
    return title;
}

void store_set_title(struct store *store, struct app *app, const char *title)
{
    pthread_mutex_lock(&store->mutex);
    vkw_text_copy(app->title, sizeof app->title, title);
    app->titled = app->title[0];
    pthread_mutex_unlock(&store->mutex);
}

enum vkw_code store_find_titled(struct store *store, const char *text, struct app **app,
                                struct vkw_error *err)
{
    *app = store_find_app(store, text);
    if (*app && (*app)->listed)
        return VKW_OK;
    /* There is a game called "140", and another whose id that is. */
    bool is_number = !text[strspn(text, "0123456789")];
    struct app *found[2];
    size_t count = 0;
    pthread_mutex_lock(&store->mutex);
    for (struct app *each = store->apps; each && !is_number && count < 2; each = each->next)
        if (each->listed && strcasecmp(each->title, text) == 0)
            found[count++] = each;
    pthread_mutex_unlock(&store->mutex);
    if (count == 0)
        return vkw_fail(err, VKW_NOT_FOUND, "there is no app \"%s\"; `vkwarm apps` lists them",
                        text);
    if (count > 1)
        return vkw_fail(err, VKW_CONFLICT, "\"%s\" is the title of both %s and %s; name one", text,
                        found[1]->name, found[0]->name);
    *app = found[0];
    return VKW_OK;
}
