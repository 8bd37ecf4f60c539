#include "client/core/record/spool.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <unistd.h>

#include "lib/util/file.h"

#define CAPACITY (2048ULL * VKW_MIB)
#define CAPACITY_IN_MEMORY (64ULL * VKW_MIB)
#define SHARE_OF_FREE_SPACE 4
#define CHILDREN_MAX 8192

/* Then its children's names, its unresolved identifiers, its bytes and its alias. No other process
 * reads it. */
struct spool_record {
    struct vkw_named named;
    uint32_t child_count;
    uint32_t unresolved_count;
    uint32_t size;
    uint32_t alias_size;
    uint8_t news;
    bool captured;
};

static uint64_t length_of(const struct spool_record *record)
{
    return sizeof *record + (uint64_t)record->child_count * sizeof(struct vkw_hash) +
           (uint64_t)record->unresolved_count * sizeof(struct vkw_identifier) + record->size +
           record->alias_size;
}

static void empty(void *owner)
{
    struct spool *spool = owner;
    if (spool->fd >= 0)
        close(spool->fd);
    spool->fd = -1;
    spool->backlog = spool->end = 0;
    VKW_MAP_EACH (struct encoded_object *, child, &spool->children)
        encoded_object_release(*child);
    vkw_map_finish(&spool->children);
}

void spool_init(struct spool *spool)
{
    *spool =
        (struct spool){.fd = -1, .children = VKW_MAP(struct vkw_hash, struct encoded_object *)};
    fork_mutex_init(&spool->mutex, empty, spool);
}

void spool_finish(struct spool *spool)
{
    fork_mutex_finish(&spool->mutex);
    empty(spool);
}

/* Not /tmp, which is often memory. */
static bool open_file(struct spool *spool)
{
    const char *folders[] = {secure_getenv("TMPDIR"), "/var/tmp", secure_getenv("HOME")};
    for (size_t i = 0; i < VKW_COUNT(folders) && spool->fd < 0; i++)
        if (folders[i])
            spool->fd = open(folders[i], O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
    struct statvfs disk;
    spool->capacity = CAPACITY_IN_MEMORY;
    if (spool->fd < 0)
        spool->fd = memfd_create("vkwarm", MFD_CLOEXEC);
    else if (fstatvfs(spool->fd, &disk) == 0)
        spool->capacity =
            VKW_MIN((uint64_t)disk.f_bavail * disk.f_frsize / SHARE_OF_FREE_SPACE, CAPACITY);
    /* Past this limit, a write would end the program with SIGXFSZ. */
    struct rlimit files;
    if (getrlimit(RLIMIT_FSIZE, &files) == 0)
        spool->capacity = VKW_MIN(spool->capacity, files.rlim_cur);
    return spool->fd >= 0;
}

static bool hold_children(struct spool *spool, const struct encoded_object *object,
                          struct vkw_buffer *names)
{
    for (uint32_t i = 0; i < object->child_count; i++) {
        struct encoded_object *child = object->children[i];
        const struct vkw_hash *name = &child->named.ref.name;
        vkw_buffer_append(names, name, sizeof *name);
        /* One that is only a name has nothing to send. */
        if (!child->size || vkw_map_get(&spool->children, name))
            continue;
        struct encoded_object **slot =
            spool->children.count < CHILDREN_MAX ? vkw_map_put(&spool->children, name, NULL) : NULL;
        if (!slot)
            return false;
        *slot = encoded_object_hold(child);
    }
    return !names->failed;
}

static bool write_submit_item(struct spool *spool, const struct submit_item *item)
{
    const struct encoded_object *object = item->object;
    struct spool_record record;
    memset(&record, 0, sizeof record);
    record.named = object->named;
    record.child_count = object->child_count;
    record.unresolved_count = object->unresolved_count;
    record.size = object->size;
    record.alias_size = (uint32_t)item->alias_size;
    record.news = (uint8_t)item->news;
    record.captured = item->captured;
    uint64_t length = length_of(&record);
    VKW_AUTO(vkw_buffer) names = {0};
    if (spool->end + length > spool->capacity || !hold_children(spool, object, &names))
        return false;
    const struct iovec parts[] = {
        {&record, sizeof record},
        {names.data, names.size},
        {(void *)encoded_object_unresolved(object),
         object->unresolved_count * sizeof(struct vkw_identifier)},
        {(void *)encoded_object_bytes(object).data, object->size},
        {(void *)item->alias, item->alias_size},
    };
    if (pwritev(spool->fd, parts, VKW_COUNT(parts), (off_t)spool->end) != (ssize_t)length)
        return false;
    spool->end += length;
    spool->backlog += length;
    return true;
}

bool spool_put(struct spool *spool, const struct submit_item *item, uint64_t most)
{
    fork_mutex_lock(&spool->mutex);
    bool put = spool->backlog < most && (spool->fd >= 0 || open_file(spool)) &&
               write_submit_item(spool, item);
    if (!spool->backlog)
        empty(spool);
    fork_mutex_unlock(&spool->mutex);
    return put;
}

/* NULL when out of memory. */
static struct submit_item *read_submit_item(struct spool *spool, const struct spool_record *record,
                                            const uint8_t *at)
{
    VKW_AUTO(vkw_buffer) children = {0};
    fork_mutex_lock(&spool->mutex);
    for (uint32_t i = 0; i < record->child_count; i++, at += sizeof(struct vkw_hash)) {
        struct encoded_object **child = vkw_map_get(&spool->children, at);
        if (child)
            vkw_buffer_append(&children, child, sizeof(struct encoded_object *));
    }
    fork_mutex_unlock(&spool->mutex);
    struct vkw_bytes unresolved_ids =
        VKW_BYTES(at, record->unresolved_count * sizeof(struct vkw_identifier));
    struct vkw_bytes bytes = VKW_BYTES(at + unresolved_ids.size, record->size);
    struct encoded_object *object =
        encoded_object_create(&record->named, bytes, VKW_VIEW(children), unresolved_ids);
    struct submit_item *item =
        submit_item_create(object, VKW_BYTES(bytes.data + bytes.size, record->alias_size));
    encoded_object_release(object);
    if (item) {
        item->news = record->news;
        item->captured = record->captured;
    }
    return item;
}

struct submit_item *spool_peek(struct spool *spool, size_t bytes, uint64_t *taken)
{
    /* The file stays, and so does what it has, for as long as there is a backlog. */
    fork_mutex_lock(&spool->mutex);
    int fd = spool->fd;
    uint64_t backlog = spool->backlog, start = spool->end - backlog;
    fork_mutex_unlock(&spool->mutex);

    *taken = backlog;
    struct spool_record record;
    if (!backlog || !vkw_read_at(fd, &record, sizeof record, start) || length_of(&record) > backlog)
        return NULL;
    size_t size = (size_t)VKW_MAX(length_of(&record), VKW_MIN(bytes, backlog));
    VKW_AUTO(vkw_buffer) stretch = {0};
    if (!vkw_buffer_extend(&stretch, size) || !vkw_read_at(fd, stretch.data, size, start))
        return NULL;

    struct submit_item *first = NULL, **end = &first;
    for (*taken = 0; size - *taken >= sizeof record; *taken += length_of(&record)) {
        memcpy(&record, stretch.data + *taken, sizeof record);
        if (length_of(&record) > size - *taken)
            break;
        if ((*end = read_submit_item(spool, &record, stretch.data + *taken + sizeof record)))
            end = &(*end)->next;
    }
    return first;
}

void spool_pass(struct spool *spool, uint64_t taken)
{
    int spent = -1;
    fork_mutex_lock(&spool->mutex);
    if (atomic_fetch_sub(&spool->backlog, taken) == taken) {
        spent = spool->fd;
        spool->fd = -1;
        empty(spool);
    }
    fork_mutex_unlock(&spool->mutex);
    /* Freeing a large file takes time. */
    if (spent >= 0)
        close(spent);
}
