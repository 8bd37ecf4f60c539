#include "tests/bench/common.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "lib/foz/foz.h"
#include "lib/util/clock.h"
#include "lib/util/text.h"

struct vkw_error failure;

void die(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fprintf(stderr, "%s: ", program_invocation_short_name);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    _exit(1);
}

void *present(void *memory)
{
    if (!memory)
        die("out of memory");
    return memory;
}

uint64_t number_from(const char *text)
{
    uint64_t number;
    if (!vkw_parse_number(text, &number))
        die("\"%s\" is not a number", text);
    return number;
}

uint64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

struct vkw_target default_target(struct vkw_client *client)
{
    VKW_AUTO(vkw_arena) arena = {0};
    Vkw__Empty empty = VKW__EMPTY__INIT;
    Vkw__Request request = VKW__REQUEST__INIT;
    request.body_case = VKW__REQUEST__BODY_STATUS;
    request.status = &empty;
    Vkw__Reply *reply;
    MUST(vkw_client_call(client, &request, VKW__REPLY__BODY_STATUS, &arena, &reply, VKW_NEVER,
                         &failure));
    if (!reply->status->n_devices)
        die("the daemon has no device: %s", reply->status->driver_problem);
    struct vkw_target target;
    MUST(vkw_target_parse(reply->status->devices[0]->target, &target, &failure));
    return target;
}

struct loading {
    struct archive *archive;
    struct vkw_buffer items;
    struct vkw_buffer pipelines;
    struct vkw_hash profile;
};

static enum vkw_code take_object(void *context, const struct vkw_ref *ref, struct vkw_bytes bytes,
                                 struct vkw_error *err)
{
    struct loading *loading = context;
    bool added;
    size_t *index = present(vkw_map_put(&loading->archive->indexes, &ref->name, &added));
    if (!added)
        return VKW_OK;
    *index = loading->items.size / sizeof(struct item);
    if (vkw_kind_is_pipeline(ref->kind))
        vkw_buffer_append(&loading->pipelines, index, sizeof *index);
    void *copy = present(vkw_arena_copy(&loading->archive->arena, bytes.data, bytes.size));
    struct item *item = present(vkw_buffer_extend(&loading->items, sizeof *item));
    *item = (struct item){*ref, VKW_BYTES(copy, bytes.size)};
    return vkw_object_parse(item->bytes, &item->object, err);
}

static enum vkw_code take_use(void *context, const struct vkw_hash *recipe,
                              const struct vkw_hash *profile, struct vkw_error *err)
{
    (void)recipe, (void)err;
    struct loading *loading = context;
    if (vkw_hash_equal(&loading->profile, &(struct vkw_hash){{0}}))
        loading->profile = *profile;
    return VKW_OK;
}

void archive_load(struct archive *archive, const char *path)
{
    *archive = (struct archive){.indexes = VKW_MAP(struct vkw_hash, size_t)};
    struct loading loading = {archive};
    struct vkw_foz_sink sink = {take_object, take_use, .context = &loading};
    struct vkw_foz_reader *reader = present(vkw_foz_reader_create(&sink));
    struct vkw_foz_counts counts;
    MUST(vkw_foz_reader_add_file(reader, path, &failure));
    MUST(vkw_foz_reader_run(reader, &counts, &failure));
    vkw_foz_reader_destroy(reader);
    if (counts.skipped || !loading.pipelines.size || loading.pipelines.failed)
        die("%s has bad records, or no pipelines", path);
    archive->items = (void *)loading.items.data;
    archive->item_count = loading.items.size / sizeof *archive->items;
    archive->pipelines = (void *)loading.pipelines.data;
    archive->pipeline_count = loading.pipelines.size / sizeof *archive->pipelines;
    archive->profile = archive_find(archive, &loading.profile);
}

struct item *archive_find(const struct archive *archive, const struct vkw_hash *name)
{
    const size_t *index = vkw_map_get(&archive->indexes, name);
    if (!index)
        die("the archive lacks object %s", vkw_hash_hex(name).text);
    return &archive->items[*index];
}
