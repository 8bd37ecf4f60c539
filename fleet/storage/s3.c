/* The S3 back end: an object for each key, and its ETag for a version. */
#include <ctype.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "fleet/storage/s3_client.h"
#include "lib/fleet/bundle.h"
#include "lib/fleet/metadata.h"
#include "lib/util/file.h"
#include "lib/util/text.h"

#define HEAD_LIFETIME_MS 1000
#define PREFIX_MAX 512

/* HTTP quotes the ETag in If-Match, but Ceph 16 matches only a bare one. */
enum quoting {
    QUOTING_UNKNOWN,
    QUOTED,
    BARE,
};

struct bucket {
    struct storage storage;
    struct s3 *s3;
    struct vkw_path prefix; /* empty, or with a slash at its end */
    struct vkw_path spool;
    _Atomic enum quoting quoting;
};

/* One reply to ListObjectsV2. */
struct page {
    struct vkw_arena arena;
    struct vkw_buffer items; /* struct storage_item */
    struct storage_item item;
    const char *token;
    bool truncated;
    bool is_listing;
};

static void page_finish(struct page *page)
{
    vkw_arena_finish(&page->arena);
    vkw_buffer_finish(&page->items);
}

static enum vkw_code send_for(struct storage *storage, const char *key, struct s3_request *request,
                              struct vkw_error *err)
{
    struct bucket *bucket = (struct bucket *)storage;
    struct vkw_path whole = vkw_path("%s%s", bucket->prefix.text, key);
    request->key = whole.text;
    enum vkw_code code = s3_send(bucket->s3, request, err);
    request->key = NULL;
    return code;
}

static enum vkw_code bucket_get(struct storage *storage, const char *key, size_t limit,
                                struct vkw_buffer *out, struct storage_version *version,
                                struct vkw_error *err)
{
    struct s3_request request = {"GET", .reply = out, .limit = limit};
    VKW_TRY(send_for(storage, key, &request, err));
    if (version && !request.etag.text[0])
        return vkw_fail(err, VKW_UNAVAILABLE, "the bucket gave %s without an ETag", key);
    if (version)
        *version = request.etag;
    return VKW_OK;
}

/* A file without a name, so that slow readers cost no memory and a kill leaves nothing. */
static enum vkw_code bucket_open(struct storage *storage, const char *key, int *fd, uint64_t *size,
                                 struct vkw_error *err)
{
    struct vkw_path path = vkw_path("%s/.spool-XXXXXX", ((struct bucket *)storage)->spool.text);
    struct s3_request request = {"GET", .fd = mkostemp(path.text, O_CLOEXEC),
                                 .limit = VKW_BUNDLE_MAX};
    if (request.fd < 0)
        return vkw_fail_errno(err, "cannot spool %s", key);
    unlink(path.text);
    enum vkw_code code = send_for(storage, key, &request, err);
    if (code != VKW_OK) {
        close(request.fd);
        return code;
    }
    *fd = request.fd;
    *size = request.received;
    return VKW_OK;
}

static enum vkw_code put_if(struct storage *storage, const char *key, struct vkw_bytes value,
                            const char *condition, struct vkw_error *err)
{
    struct s3_request request = {"PUT", .condition = condition, .body = value, .fd = -1};
    return send_for(storage, key, &request, err);
}

static enum vkw_code put_expecting(struct storage *storage, const char *key, struct vkw_bytes value,
                                   const struct storage_version *expected, struct vkw_error *err)
{
    if (!expected || !expected->text[0])
        return put_if(storage, key, value, expected ? "If-None-Match: *" : NULL, err);
    struct bucket *bucket = (struct bucket *)storage;
    enum quoting known = bucket->quoting;
    enum vkw_code code = VKW_CONFLICT;
    for (enum quoting way = QUOTED; code == VKW_CONFLICT && way <= BARE; way++) {
        if (known && known != way)
            continue;
        const char *quote = way == QUOTED ? "\"" : "";
        code = put_if(storage, key, value,
                      vkw_path("If-Match: %s%s%s", quote, expected->text, quote).text, err);
        if (code == VKW_OK)
            bucket->quoting = way;
    }
    return code;
}

static enum vkw_code bucket_put(struct storage *storage, const char *key, struct vkw_bytes value,
                                const struct storage_version *expected, struct vkw_error *err)
{
    enum vkw_code code = put_expecting(storage, key, value, expected, err);
    if (code != VKW_CONFLICT)
        return code;
    /* The other writer may be our own first attempt, whose reply was lost. libcurl also repeats a
     * request unasked when a kept connection dies. */
    VKW_AUTO(vkw_buffer) now = {0};
    bucket_get(storage, key, value.size, &now, NULL, NULL);
    return vkw_bytes_equal(VKW_VIEW(now), value) ? VKW_OK : code;
}

static void take_element(void *context, const char *name, const char *text)
{
    struct page *page = context;
    if (strcmp(name, "Key") == 0) {
        page->item.key = vkw_arena_string(&page->arena, vkw_bytes_of(text));
    } else if (strcmp(name, "Size") == 0) {
        vkw_parse_number(text, &page->item.size);
    } else if (strcmp(name, "LastModified") == 0) {
        struct tm time = {0};
        page->item.modified = strptime(text, "%Y-%m-%dT%H:%M:%S", &time) ? timegm(&time) : 0;
    } else if (strcmp(name, "Contents") == 0 && page->item.key) {
        vkw_buffer_append(&page->items, &page->item, sizeof page->item);
        page->item = (struct storage_item){0};
    } else if (strcmp(name, "IsTruncated") == 0) {
        page->truncated = strcmp(text, "true") == 0;
    } else if (strcmp(name, "NextContinuationToken") == 0) {
        page->token = vkw_arena_string(&page->arena, vkw_bytes_of(text));
    }
    page->is_listing = strcmp(name, "ListBucketResult") == 0;
}

static bool is_unreserved(char letter)
{
    return isalnum((unsigned char)letter) || strchr("-._~", letter);
}

static bool is_plain(const char *key)
{
    while (*key && (is_unreserved(*key) || *key == '/'))
        key++;
    return !*key;
}

static void add_parameter(struct vkw_buffer *query, const char *start, const char *value)
{
    vkw_buffer_printf(query, "%s", start);
    for (; *value; value++)
        vkw_buffer_printf(query, is_unreserved(*value) ? "%c" : "%%%02X", (unsigned char)*value);
}

static enum vkw_code read_page(struct bucket *bucket, const char *prefix, const char *token,
                               struct page *page, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) query = {0};
    VKW_AUTO(vkw_buffer) reply = {0};
    if (token[0])
        add_parameter(&query, "continuation-token=", token);
    add_parameter(&query, &"&list-type=2&prefix="[!token[0]], prefix);
    if (query.failed)
        return vkw_fail_memory(err);
    struct s3_request request = {"GET", "", (char *)query.data, .reply = &reply,
                                 .limit = VKW_METADATA_MAX};
    VKW_TRY(s3_send(bucket->s3, &request, err));
    bool whole = s3_parse(VKW_VIEW(reply), take_element, page);
    if (page->arena.failed || page->items.failed)
        return vkw_fail_memory(err);
    if (!whole || !page->is_listing ||
        (page->truncated && (!page->token || !page->token[0] || strcmp(page->token, token) == 0)))
        return vkw_fail(err, VKW_UNAVAILABLE, "the bucket's listing is malformed");
    return VKW_OK;
}

static enum vkw_code bucket_list(struct storage *storage, const char *folder, storage_visit *visit,
                                 void *context, struct vkw_error *err)
{
    struct bucket *bucket = (struct bucket *)storage;
    struct vkw_path prefix = vkw_path("%s%s/", bucket->prefix.text, folder), token = {""};
    do {
        VKW_AUTO(page) page = {0};
        VKW_TRY(read_page(bucket, prefix.text, token.text, &page, err));
        struct storage_item *items = (struct storage_item *)page.items.data;
        for (size_t i = 0; i < VKW_LENGTH(page.items, *items); i++) {
            /* Other tools leave keys that are not ours, such as those that stand for folders. */
            const char *key = items[i].key;
            if (strncmp(key, prefix.text, strlen(prefix.text)) != 0 || !is_plain(key) ||
                key[strlen(key) - 1] == '/')
                continue;
            items[i].key += strlen(bucket->prefix.text);
            VKW_TRY(visit(context, &items[i], err));
        }
        token = vkw_path("%s", page.truncated ? page.token : "");
    } while (token.text[0]);
    return VKW_OK;
}

static enum vkw_code bucket_remove(struct storage *storage, const char *key, struct vkw_error *err)
{
    enum vkw_code code = send_for(storage, key, &(struct s3_request){"DELETE", .fd = -1}, err);
    return code == VKW_NOT_FOUND ? VKW_OK : code;
}

static enum vkw_code add_size(void *context, const struct storage_item *item, struct vkw_error *err)
{
    (void)err;
    *(uint64_t *)context += item->size;
    return VKW_OK;
}

static enum vkw_code bucket_usage(struct storage *storage, const char *folder, uint64_t *bytes,
                                  struct vkw_error *err)
{
    *bytes = 0;
    return bucket_list(storage, folder, add_size, bytes, err);
}

static void bucket_destroy(struct storage *storage)
{
    s3_destroy(((struct bucket *)storage)->s3);
    free(storage);
}

enum vkw_code storage_s3_create(const struct storage_place *place, struct storage **storage,
                                struct vkw_error *err)
{
    struct vkw_path name = vkw_path("%s", place->location + strlen(STORAGE_S3_SCHEME));
    for (size_t length = strlen(name.text); length && name.text[length - 1] == '/';)
        name.text[--length] = '\0';
    char *prefix = strchrnul(name.text, '/');
    if (!is_plain(prefix) || strstr(prefix, "//") || strstr(prefix, "/.") ||
        strlen(prefix) > PREFIX_MAX)
        return vkw_fail(err, VKW_INVALID,
                        "the folders in %s must be named with letters, digits and -._~",
                        place->location);
    struct bucket made = {
        {bucket_get, bucket_open, bucket_put, bucket_list, bucket_remove, bucket_usage,
         bucket_destroy, .head_lifetime_ms = HEAD_LIFETIME_MS, .fence_ms = 60000, .block = 1},
        .prefix = prefix[0] ? vkw_path("%s/", prefix + 1) : (struct vkw_path){""},
        .spool = vkw_path("%s", place->folder),
    };
    *prefix = '\0';
    VKW_TRY(s3_create(name.text, place, &made.s3, err));
    struct bucket *bucket = malloc(sizeof made);
    if (!bucket) {
        s3_destroy(made.s3);
        return vkw_fail_memory(err);
    }
    *bucket = made;
    *storage = &bucket->storage;
    return VKW_OK;
}
