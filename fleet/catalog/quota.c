#include "fleet/catalog/quota.h"

#include <stdlib.h>

#include "fleet/catalog/catalog.h"
#include "lib/util/clock.h"
#include "lib/util/map.h"
#include "lib/util/text.h"

/* A measurement is kept this many times as long as it took. */
#define LIFETIME 20
#define OBJECTS "v1/apps/"

struct account {
    uint64_t measured;
    uint64_t writing; /* reserved, and perhaps not yet seen by a measurement */
    uint64_t expires;
};

struct quota {
    struct storage storage;
    const struct fleet *fleet;
    pthread_mutex_t lock;
    struct account all;
    struct vkw_map apps;
};

static struct storage *inner(struct storage *storage)
{
    return ((struct quota *)storage)->fleet->storage;
}

enum vkw_code quota_measure(const struct fleet *fleet, uint64_t *bytes, struct vkw_error *err)
{
    static const char *const folders[] = {"v1", "members", "reports", "upkeep"};
    /* A folder of files takes a block itself. */
    *bytes = fleet->storage->block > 1 ? fleet->storage->block : 0;
    for (size_t i = 0; i < VKW_COUNT(folders); i++) {
        uint64_t part;
        VKW_TRY(fleet->storage->usage(fleet->storage, folders[i], &part, err));
        *bytes += part;
    }
    return VKW_OK;
}

static enum vkw_code check(const struct fleet *fleet, struct account *account,
                           const struct vkw_hash *app, uint64_t bytes, uint64_t *excess,
                           struct vkw_error *err)
{
    uint64_t budget = app ? fleet->settings.app_budget : fleet->settings.disk_budget;
    uint64_t start = vkw_now_us();
    *excess = 0;
    if (!budget)
        return VKW_OK;
    if (start >= account->expires || account->measured + account->writing + bytes > budget) {
        account->expires = 0;
        VKW_TRY(app ? fleet->storage->usage(fleet->storage, catalog_app_folder(app).text,
                                            &account->measured, err)
                    : quota_measure(fleet, &account->measured, err));
        account->expires = start + LIFETIME * (vkw_now_us() - start);
    }
    *excess = VKW_MAX(account->measured + account->writing + bytes, budget) - budget;
    return VKW_OK;
}

/* The caller holds the lock. */
static enum vkw_code check_both(struct quota *quota, const struct vkw_hash *app, uint64_t bytes,
                                struct excess *excess, struct vkw_error *err)
{
    *excess = (struct excess){0};
    if (app) {
        struct account *account = vkw_map_put(&quota->apps, app, NULL);
        if (!account)
            return vkw_fail_memory(err);
        VKW_TRY(check(quota->fleet, account, app, bytes, &excess->of_app, err));
    }
    return check(quota->fleet, &quota->all, NULL, bytes, &excess->of_all, err);
}

/* Refused uploads may name any number of apps. */
static void forget_if_idle(struct quota *quota, const struct vkw_hash *app)
{
    const struct account *account = app ? vkw_map_get(&quota->apps, app) : NULL;
    if (account && !account->writing && !account->measured)
        vkw_map_remove(&quota->apps, app);
}

enum vkw_code quota_excess(struct storage *storage, const struct vkw_hash *app, uint64_t bytes,
                           struct excess *excess, struct vkw_error *err)
{
    struct quota *quota = (struct quota *)storage;
    pthread_mutex_lock(&quota->lock);
    enum vkw_code code = check_both(quota, app, bytes, excess, err);
    forget_if_idle(quota, app);
    pthread_mutex_unlock(&quota->lock);
    return code;
}

enum vkw_code quota_refuse(const struct fleet *fleet, struct excess excess, struct vkw_error *err)
{
    const struct settings *settings = &fleet->settings;
    return vkw_fail(
        err, VKW_NO_SPACE,
        "the fleet's %s of %s is spent, and what is left may not be evicted; its "
        "operator can raise it, or purge or unpin an app",
        excess.of_app ? "app_budget" : "disk_budget",
        vkw_text_size(excess.of_app ? settings->app_budget : settings->disk_budget).text);
}

static enum vkw_code reserve(struct quota *quota, const struct vkw_hash *app, uint64_t bytes,
                             struct vkw_error *err)
{
    struct excess excess;
    pthread_mutex_lock(&quota->lock);
    enum vkw_code code = check_both(quota, app, bytes, &excess, err);
    if (code == VKW_OK && (excess.of_app || excess.of_all))
        code = quota_refuse(quota->fleet, excess, err);
    if (code == VKW_OK) {
        quota->all.writing += bytes;
        ((struct account *)vkw_map_get(&quota->apps, app))->writing += bytes;
    }
    forget_if_idle(quota, app);
    pthread_mutex_unlock(&quota->lock);
    return code;
}

static void settle(struct quota *quota, const struct vkw_hash *app, uint64_t bytes)
{
    pthread_mutex_lock(&quota->lock);
    struct account *accounts[] = {&quota->all, vkw_map_get(&quota->apps, app)};
    for (size_t i = 0; i < VKW_COUNT(accounts); i++) {
        accounts[i]->writing -= bytes;
        accounts[i]->measured += bytes;
    }
    pthread_mutex_unlock(&quota->lock);
}

/* Heads, members and reports are always written: a full fleet must still be able to revoke. */
static enum vkw_code quota_put(struct storage *storage, const char *key, struct vkw_bytes value,
                               const struct storage_version *expected, struct vkw_error *err)
{
    struct vkw_hex hex = {""};
    struct vkw_hash app;
    if (strncmp(key, OBJECTS, strlen(OBJECTS)) == 0)
        vkw_text_copy(hex.text, sizeof hex.text, key + strlen(OBJECTS));
    if (!vkw_hash_parse(hex.text, &app))
        return inner(storage)->put(inner(storage), key, value, expected, err);
    /* The file may also make its folder grow. */
    uint64_t bytes = (value.size / storage->block + 2) * storage->block;
    VKW_TRY(reserve((struct quota *)storage, &app, bytes, err));
    enum vkw_code code = inner(storage)->put(inner(storage), key, value, expected, err);
    settle((struct quota *)storage, &app, bytes);
    return code;
}

static enum vkw_code quota_get(struct storage *storage, const char *key, size_t limit,
                               struct vkw_buffer *out, struct storage_version *version,
                               struct vkw_error *err)
{
    return inner(storage)->get(inner(storage), key, limit, out, version, err);
}

static enum vkw_code quota_open(struct storage *storage, const char *key, int *fd, uint64_t *size,
                                struct vkw_error *err)
{
    return inner(storage)->open(inner(storage), key, fd, size, err);
}

static enum vkw_code quota_list(struct storage *storage, const char *folder, storage_visit *visit,
                                void *context, struct vkw_error *err)
{
    return inner(storage)->list(inner(storage), folder, visit, context, err);
}

static enum vkw_code quota_remove(struct storage *storage, const char *key, struct vkw_error *err)
{
    return inner(storage)->remove(inner(storage), key, err);
}

static enum vkw_code quota_usage(struct storage *storage, const char *folder, uint64_t *bytes,
                                 struct vkw_error *err)
{
    return inner(storage)->usage(inner(storage), folder, bytes, err);
}

static void quota_destroy(struct storage *storage)
{
    vkw_map_finish(&((struct quota *)storage)->apps);
    free(storage);
}

enum vkw_code quota_create(const struct fleet *fleet, struct storage **quota, struct vkw_error *err)
{
    struct quota *made = malloc(sizeof *made);
    if (!made)
        return vkw_fail_memory(err);
    const struct storage *storage = fleet->storage;
    *made = (struct quota){
        {quota_get, quota_open, quota_put, quota_list, quota_remove, quota_usage, quota_destroy,
         storage->head_lifetime_ms, storage->fence_ms, storage->block},
        fleet,
        PTHREAD_MUTEX_INITIALIZER,
        .apps = VKW_MAP(struct vkw_hash, struct account),
    };
    *quota = &made->storage;
    return VKW_OK;
}
