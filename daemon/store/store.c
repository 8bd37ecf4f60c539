/* Opening and closing the state folder. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <unistd.h>

#include "daemon/store/internal.h"
#include "daemon/store/scrub.h"
#include "lib/util/log.h"

#define FORMAT_TAG "vkwarm store "

/* The folder itself is locked, so that being refused changes nothing in it. */
static enum vkw_code lock_folder(struct store *store, struct vkw_error *err)
{
    store->lock_fd = open(store->folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (store->lock_fd < 0)
        return vkw_fail_errno(err, "cannot open it");
    if (flock(store->lock_fd, LOCK_EX | LOCK_NB) == 0)
        return VKW_OK;
    if (errno == EWOULDBLOCK)
        return vkw_fail(err, VKW_CONFLICT, "another vkwarmd is using it");
    return vkw_fail_errno(err, "cannot lock it");
}

/* Cut, or with one bit flipped. */
static bool is_damaged_copy(struct vkw_bytes text, struct vkw_bytes whole)
{
    if (text.size > whole.size)
        return false;
    int flipped = 0;
    for (size_t i = 0; i < text.size; i++)
        flipped += __builtin_popcount(text.data[i] ^ whole.data[i]);
    return flipped == (text.size == whole.size);
}

static enum vkw_code check_format(const struct store *store, struct vkw_error *err)
{
    struct vkw_path path = vkw_path("%s/FORMAT", store->folder);
    VKW_AUTO(vkw_buffer) text = {0};
    enum vkw_code code = vkw_file_read(path.text, 256, &text, err);
    VKW_AUTO(vkw_buffer) own = {0};
    vkw_buffer_printf(&own, FORMAT_TAG "%d\n", STORE_FORMAT);
    if (code == VKW_NOT_FOUND)
        return vkw_file_write(path.text, VKW_VIEW(own), 0644, err);
    VKW_TRY(code);
    bool nearly_own = is_damaged_copy(VKW_VIEW(text), VKW_VIEW(own));
    uint64_t format = 0;
    if (text.size > strlen(FORMAT_TAG) && memcmp(text.data, FORMAT_TAG, strlen(FORMAT_TAG)) == 0 &&
        text.data[text.size - 1] == '\n') {
        text.data[text.size - 1] = '\0';
        vkw_parse_number((const char *)text.data + strlen(FORMAT_TAG), &format);
    }
    if (format <= STORE_FORMAT && nearly_own) {
        vkw_log(VKW_LOG_WARNING, "%s is damaged; writing it again", path.text);
        vkw_file_write(path.text, VKW_VIEW(own), 0644, NULL);
        return VKW_OK;
    }
    if (format == 0)
        return vkw_fail(err, VKW_CORRUPT,
                        "its FORMAT file is damaged or not vkwarm's; if this version wrote the "
                        "store, remove that file");
    if (format > STORE_FORMAT)
        return vkw_fail(err, VKW_UNSUPPORTED,
                        "a newer vkwarm wrote it (format %ju; this one reads %d); if none has run "
                        "here, its FORMAT file is damaged and can be removed",
                        (uintmax_t)format, STORE_FORMAT);
    return VKW_OK;
}

static enum vkw_code pass_over(void *context, struct vkw_bytes key, struct vkw_bytes value,
                               struct vkw_error *err)
{
    (void)context, (void)key, (void)value, (void)err;
    return VKW_OK;
}

/* The records that the daemon cannot start without. */
static enum vkw_code read_records(struct store *store, struct vkw_error *err)
{
    VKW_TRY(apps_load(store, err));
    return vkw_db_scan(store->db, KEY_PREFIX(KEY_CREDENTIAL, NULL), pass_over, NULL, err);
}

static enum vkw_code open_object_cache(struct store *store, struct vkw_error *err)
{
    VKW_TRY(vkw_folder_make(store->folder, 0700, err));
    VKW_TRY(lock_folder(store, err));
    VKW_TRY(check_format(store, err));
    enum vkw_code code = vkw_db_open(vkw_path("%s/db", store->folder).text, &store->db, err);
    if (code == VKW_OK)
        code = read_records(store, err);
    if (code == VKW_CORRUPT) {
        vkw_log(VKW_LOG_WARNING, "%s; salvaging what is whole", err->message);
        VKW_TRY(store_rebuild(store, err));
        code = read_records(store, err);
    }
    VKW_TRY(code);
    vkw_db_on_damage(store->db, store->events.changed, store->events.context);
    compile_statuses_load(store);
    VKW_TRY(apps_recall(store, err));
    return pack_sets_load(store, err);
}

enum vkw_code store_open(const char *folder, const struct store_events *events,
                         struct store **store, struct vkw_error *err)
{
    struct store *opened = malloc(sizeof *opened);
    if (!opened)
        return vkw_fail_memory(err);
    *opened = (struct store){
        .folder = strdup(folder),
        .lock_fd = -1,
        .events = *events,
        .purging = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .apps_by_id = VKW_MAP(struct vkw_hash, struct app *),
        .variants = VKW_MAP(struct vkw_hash, struct vkw_variant),
    };
    object_cache_init(&opened->cache);
    enum vkw_code code = opened->folder ? open_object_cache(opened, err) : vkw_fail_memory(err);
    if (code)
        store_close(opened);
    else
        *store = opened;
    return vkw_wrap(err, code, "cannot use the state folder %s", folder);
}

void store_close(struct store *store)
{
    if (!store)
        return;
    apps_destroy(store);
    vkw_map_finish(&store->variants);
    object_cache_finish(&store->cache);
    vkw_db_close(store->db);
    if (store->lock_fd >= 0)
        close(store->lock_fd);
    free(store->folder);
    free(store);
}

const char *store_folder(const struct store *store)
{
    return store->folder;
}

void store_ask_to_settle(struct store *store)
{
    store->events.changed(store->events.context);
}

struct vkw_db *store_db(struct store *store)
{
    return store->db;
}

bool store_is_paused(struct store *store)
{
    return vkw_db_get(store->db, KEY_PREFIX(KEY_PAUSED, NULL), NULL, NULL) == VKW_OK;
}

enum vkw_code store_set_paused(struct store *store, bool paused, struct vkw_error *err)
{
    VKW_AUTO(vkw_batch) batch = {0};
    if (paused)
        vkw_batch_put(&batch, KEY_PREFIX(KEY_PAUSED, NULL), NO_VALUE);
    else
        vkw_batch_delete(&batch, KEY_PREFIX(KEY_PAUSED, NULL));
    return vkw_db_write(store->db, &batch, VKW_SURVIVE_POWER_LOSS, err);
}
