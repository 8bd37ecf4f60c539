/* Adding a file only notes where its records are. Running takes the pipelines in the files' order,
 * and loads each part when vkw_encode asks for its name. So order and repeats do not matter, and a
 * part that Vulkan ignores may be missing. */
#include <stdlib.h>

#include "lib/foz/profiles.h"

#define INFO_MAX (16 * VKW_MIB)
/* Past this many, the names of parts are forgotten, and worked out again when needed. */
#define NAMES_KEPT 90000

/* The first copy of a record has the state of them all. */
enum state {
    UNREAD,
    READING,
    READ,
    FAILED,
};

struct known {
    struct vkw_named named;
    unsigned height; /* 1 for an object that refers to nothing */
};

struct vkw_foz_reader {
    struct foz_index index;
    struct vkw_map names;    /* from the number of an entry to its struct known */
    struct vkw_map profiles; /* from an application's hash to its profile's name */
    struct foz_profiles offered;
    struct foz_profiles guess;        /* empty until it is needed */
    const struct foz_file *last_file; /* and its profiles, as pipelines come a file at a time */
    struct foz_profiles last_profiles;
    bool new_application; /* one that no file which was read before has */
    struct vkw_foz_counts counts;
    uint64_t done;
    unsigned depth;
    bool too_deep; /* the fault of the outermost pipeline, not of those within it */
    bool checks_only;
    bool stopped; /* by the sink, which is no record's fault */
};

/* One object that is being encoded. */
struct frame {
    struct vkw_foz_reader *reader;
    enum foz_tag tag;
    bool is_new; /* the sink has not had it */
    unsigned height;
};

struct vkw_foz_reader *vkw_foz_reader_create(const struct vkw_foz_sink *sink)
{
    struct vkw_foz_reader *reader = calloc(1, sizeof *reader);
    if (!reader)
        return NULL;
    foz_index_init(&reader->index, sink);
    reader->names = VKW_MAP(uint32_t, struct known);
    reader->profiles = VKW_MAP(uint64_t, struct vkw_hash);
    return reader;
}

void vkw_foz_reader_destroy(struct vkw_foz_reader *reader)
{
    if (!reader)
        return;
    foz_index_finish(&reader->index);
    vkw_map_finish(&reader->names);
    vkw_map_finish(&reader->profiles);
    free(reader);
}

enum vkw_code vkw_foz_reader_add_file(struct vkw_foz_reader *reader, const char *path,
                                      struct vkw_error *err)
{
    return vkw_foz_reader_add(reader, path, VKW_FOZ_NAMED, err);
}

enum vkw_code vkw_foz_reader_add(struct vkw_foz_reader *reader, const char *path,
                                 enum vkw_foz_source source, struct vkw_error *err)
{
    return vkw_wrap(err, foz_index_add(&reader->index, path, NULL, source, err), "%s", path);
}

void vkw_foz_reader_offer_profile(struct vkw_foz_reader *reader, const struct vkw_hash *profile)
{
    foz_profiles_add(&reader->offered, profile);
}

enum vkw_code vkw_foz_reader_add_bytes(struct vkw_foz_reader *reader, const char *name,
                                       struct vkw_bytes bytes, struct vkw_error *err)
{
    return vkw_wrap(err, foz_index_add(&reader->index, name, &bytes, VKW_FOZ_NAMED, err), "%s",
                    name);
}

static const char *tag_name(enum foz_tag tag)
{
    enum vkw_kind kind = VKW_KIND_MODULE;
    while (tag != FOZ_APPLICATION && foz_kinds[kind].tag != tag)
        kind++;
    return tag == FOZ_APPLICATION ? "application info" : vkw_kind_name(kind);
}

static enum vkw_code emit(struct frame *frame, const struct vkw_ref *ref, struct vkw_bytes bytes,
                          struct vkw_error *err)
{
    struct vkw_foz_reader *reader = frame->reader;
    if (!frame->is_new || reader->checks_only)
        return VKW_OK;
    enum vkw_code code = reader->index.sink.object(reader->index.sink.context, ref, bytes, err);
    reader->stopped |= code != VKW_OK;
    return code;
}

static enum vkw_code encode(struct frame *frame, enum vkw_kind kind, const void *info,
                            struct known *known, struct vkw_error *err);
static enum vkw_code resolve(struct vkw_foz_reader *reader, enum foz_tag tag, uint64_t hash,
                             struct known *known, struct vkw_error *err);

static enum vkw_code name_handle(void *context, enum vkw_kind family, uint64_t handle,
                                 struct vkw_named *named, struct vkw_error *err)
{
    struct frame *frame = context;
    struct known known;
    if (family == VKW_KIND_CONVERSION) {
        struct frame inner = {frame->reader, frame->tag, frame->is_new};
        VKW_TRY(encode(&inner, family, (const void *)(uintptr_t)handle, &known, err));
    } else {
        /* Libraries are of the same kind as the pipeline that links them. */
        enum foz_tag tag = vkw_kind_is_pipeline(family) ? frame->tag : foz_kinds[family].tag;
        VKW_TRY(resolve(frame->reader, tag, handle, &known, err));
    }
    *named = known.named;
    frame->height = VKW_MAX(frame->height, known.height);
    return VKW_OK;
}

static enum vkw_code nested_too_deep(struct vkw_error *err)
{
    return vkw_fail(err, VKW_LIMIT, "its libraries are nested past the limit of %d objects",
                    VKW_DEPTH_MAX);
}

static enum vkw_code encode(struct frame *frame, enum vkw_kind kind, const void *info,
                            struct known *known, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    struct vkw_namer namer = {.handle = name_handle, .context = frame};
    VKW_TRY(vkw_encode(kind, info, &namer, &bytes, &known->named, err));
    known->height = frame->height + 1;
    if (known->height > VKW_DEPTH_MAX)
        return nested_too_deep(err);
    /* The daemon would refuse a whole batch for one object that does not decode. */
    struct vkw_object object;
    VKW_TRY(vkw_object_check(VKW_VIEW(bytes), &object, err));
    return emit(frame, &known->named.ref, VKW_VIEW(bytes), err);
}

static enum vkw_code find_value(json_object *record, const struct foz_entry *entry,
                                enum vkw_kind *kind, json_object **value, struct vkw_error *err)
{
    for (*kind = VKW_KIND_MODULE; *kind < VKW_KIND_END; ++*kind) {
        if (foz_kinds[*kind].tag != entry->tag || !foz_kinds[*kind].group)
            continue;
        json_object *group = json_object_object_get(record, foz_kinds[*kind].group);
        if (!json_object_is_type(group, json_type_object))
            continue;
        json_object_object_foreach (group, key, member) {
            uint64_t hash;
            *value = member;
            if (foz_hash_parse(key, strlen(key), &hash) && hash == entry->hash)
                return VKW_OK;
        }
    }
    return vkw_fail(err, VKW_INVALID, "its JSON does not hold what its header says");
}

static enum vkw_code read_copy(struct frame *frame, const struct foz_entry *entry,
                               struct known *known, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_AUTO(vkw_arena) arena = {.limit = INFO_MAX};
    json_object *record;
    struct vkw_bytes tail;
    VKW_TRY(foz_index_load(&frame->reader->index, entry, &record, &tail, err));
    enum vkw_kind kind = VKW_KIND_PROFILE;
    json_object *value = NULL;
    void *info = NULL;
    enum vkw_code code = entry->tag == FOZ_APPLICATION
                             ? foz_parse_application(record, &bytes, err)
                             : find_value(record, entry, &kind, &value, err);
    if (code == VKW_OK && kind == VKW_KIND_MODULE)
        code = foz_parse_module(value, tail, &bytes, err);
    else if (code == VKW_OK && kind != VKW_KIND_PROFILE)
        code = foz_parse_info(kind, value, &arena, &info, err);
    /* Before the parts are loaded, so that only one record's JSON is in memory. */
    json_object_put(record);
    VKW_TRY(code);
    if (info)
        return encode(frame, kind, info, known, err);
    *known =
        (struct known){.named.ref = {(uint8_t)kind, vkw_hash_of(VKW_VIEW(bytes))}, .height = 1};
    return emit(frame, &known->named.ref, VKW_VIEW(bytes), err);
}

static bool is_fatal(const struct vkw_foz_reader *reader, enum vkw_code code)
{
    return reader->stopped || code == VKW_NO_MEMORY;
}

/* Reads the first copy that is whole. Any failure but a fatal one is reported here. */
static enum vkw_code read_record(struct vkw_foz_reader *reader, struct foz_copies copies,
                                 struct known *known, struct vkw_error *err)
{
    struct foz_entry *first = foz_index_entry(&reader->index, copies.numbers[0]);
    bool is_new = first->state == UNREAD;
    first->state = READING;
    reader->depth++;
    enum vkw_code code = VKW_NOT_FOUND;
    for (size_t i = 0; i < copies.count && code && !reader->too_deep; i++) {
        struct frame frame = {reader, first->tag, is_new};
        code = read_copy(&frame, foz_index_entry(&reader->index, copies.numbers[i]), known, err);
        if (is_fatal(reader, code))
            return vkw_failure(code);
    }
    if (--reader->depth && reader->too_deep) {
        first->state = is_new ? UNREAD : READ;
        return vkw_failure(code);
    }
    reader->too_deep = false;
    first->state = code ? FAILED : READ;
    if (code) {
        vkw_wrap(err, code, "%s %s", tag_name(first->tag), foz_hash_text(first->hash).text);
        foz_index_skip(&reader->index, foz_index_file(&reader->index, first), err->message);
    }
    return code;
}

static enum vkw_code resolve(struct vkw_foz_reader *reader, enum foz_tag tag, uint64_t hash,
                             struct known *known, struct vkw_error *err)
{
    struct foz_copies copies = foz_index_find(&reader->index, tag, hash);
    if (!copies.count)
        return vkw_fail(err, VKW_NOT_FOUND, "it needs %s %s, which is missing", tag_name(tag),
                        foz_hash_text(hash).text);
    struct known *kept = vkw_map_get(&reader->names, copies.numbers);
    if (kept) {
        *known = *kept;
        return VKW_OK;
    }
    enum state state = foz_index_entry(&reader->index, copies.numbers[0])->state;
    if (state == READING)
        return vkw_fail(err, VKW_INVALID, "its libraries form a cycle");
    reader->too_deep = reader->depth == VKW_DEPTH_MAX;
    if (reader->too_deep)
        return nested_too_deep(err);
    enum vkw_code code = state == FAILED ? VKW_INVALID : read_record(reader, copies, known, err);
    if (code && !reader->too_deep && !is_fatal(reader, code))
        return vkw_fail(err, code, "it needs %s %s, which was skipped", tag_name(tag),
                        foz_hash_text(hash).text);
    VKW_TRY(code);
    if (!(kept = vkw_map_put(&reader->names, copies.numbers, NULL)))
        return vkw_fail_memory(err);
    *kept = *known;
    return VKW_OK;
}

static const struct foz_file *file_of(const struct vkw_foz_reader *reader, uint32_t entry)
{
    return foz_index_file(&reader->index, foz_index_entry(&reader->index, entry));
}

/* Those that were offered and those of every application, or failing both an empty one. */
static enum vkw_code make_guess(struct vkw_foz_reader *reader, struct vkw_error *err)
{
    reader->guess = reader->offered;
    VKW_MAP_EACH (struct vkw_hash, profile, &reader->profiles)
        foz_profiles_add(&reader->guess, profile);
    if (reader->guess.count)
        return VKW_OK;
    VKW_AUTO(vkw_buffer) bytes = {0};
    VKW_TRY(foz_parse_application(NULL, &bytes, err));
    struct vkw_ref ref = {VKW_KIND_PROFILE, vkw_hash_of(VKW_VIEW(bytes))};
    foz_profiles_add(&reader->guess, &ref.name);
    return emit(&(struct frame){reader, .is_new = true}, &ref, VKW_VIEW(bytes), err);
}

static enum vkw_code emit_unlinked_uses(struct vkw_foz_reader *reader, struct foz_copies copies,
                                        const struct vkw_hash *recipe, struct vkw_error *err)
{
    const struct foz_index *index = &reader->index;
    struct foz_profiles profiles = {0};
    bool from_steam = false;
    for (size_t i = 0; i < copies.count; i++) {
        const struct foz_file *file = file_of(reader, copies.numbers[i]);
        if (file != reader->last_file) {
            reader->last_file = file;
            reader->last_profiles.count = 0;
            foz_profiles_add_file(&reader->last_profiles, index, &reader->profiles, file);
        }
        for (size_t at = 0; at < reader->last_profiles.count; at++)
            foz_profiles_add(&profiles, &reader->last_profiles.names[at]);
        from_steam |= file->bucket || file->names_application;
    }
    if (!profiles.count) {
        if (!reader->guess.count)
            VKW_TRY(make_guess(reader, err));
        profiles = reader->guess;
        /* The parts of one program's recording leave no doubt. */
        reader->counts.guessed += from_steam || profiles.count > 1 || !reader->profiles.count;
    }
    for (size_t i = 0; i < profiles.count; i++)
        VKW_TRY(index->sink.use(index->sink.context, recipe, &profiles.names[i], err));
    return VKW_OK;
}

static enum vkw_code emit_uses(struct vkw_foz_reader *reader, struct foz_copies copies,
                               const struct vkw_hash *recipe, struct vkw_error *err)
{
    const struct foz_index *index = &reader->index;
    size_t link_count;
    const struct foz_link *links =
        foz_index_links(index, foz_index_entry(index, copies.numbers[0]), &link_count);
    bool linked = false;
    for (size_t i = 0; i < link_count; i++) {
        const struct vkw_hash *profile = vkw_map_get(
            &reader->profiles, (const uint64_t *)index->applications.data + links[i].application);
        if (profile)
            VKW_TRY(index->sink.use(index->sink.context, recipe, profile, err));
        linked |= profile != NULL;
    }
    return linked ? VKW_OK : emit_unlinked_uses(reader, copies, recipe, err);
}

/* Whether a file that was not read before has the record, or may tell of a new use of it. */
static bool has_news(const struct vkw_foz_reader *reader, struct foz_copies copies)
{
    const struct foz_entry *entry = foz_index_entry(&reader->index, copies.numbers[0]);
    size_t link_count;
    const struct foz_link *links = foz_index_links(&reader->index, entry, &link_count);
    bool news = foz_tag_is_pipeline(entry->tag) && reader->new_application;
    for (size_t i = 0; i < link_count; i++)
        news |= !links[i].read_before;
    for (size_t i = 0; i < copies.count && !news; i++)
        news = !file_of(reader, copies.numbers[i])->read_before;
    return news;
}

static bool was_read_before(const struct vkw_foz_reader *reader, struct foz_copies copies)
{
    for (size_t i = 0; i < copies.count; i++)
        if (file_of(reader, copies.numbers[i])->read_before)
            return true;
    return false;
}

static enum vkw_code visit(struct vkw_foz_reader *reader, size_t number, struct vkw_error *err)
{
    struct foz_entry *entry = foz_index_entry(&reader->index, number);
    struct foz_copies copies = foz_index_find(&reader->index, entry->tag, entry->hash);
    if (copies.numbers[0] != number) {
        reader->counts.repeated++;
        return VKW_OK;
    }
    if (entry->tag == FOZ_APPLICATION)
        reader->new_application |= !was_read_before(reader, copies);
    else if (!has_news(reader, copies))
        return VKW_OK;
    if (reader->names.count > NAMES_KEPT)
        vkw_map_finish(&reader->names);
    struct known known = {0};
    enum vkw_code code = VKW_OK;
    if (entry->state == UNREAD)
        code = read_record(reader, copies, &known, err);
    else if (entry->state == READ && foz_tag_is_pipeline(entry->tag))
        code = resolve(reader, entry->tag, entry->hash, &known, err);
    if (code || entry->state != READ)
        return is_fatal(reader, code) ? code : VKW_OK;

    reader->counts.modules += entry->tag == FOZ_MODULE;
    if (foz_tag_is_pipeline(entry->tag)) {
        reader->counts.pipelines++;
        return emit_uses(reader, copies, &known.named.ref.name, err);
    }
    if (entry->tag == FOZ_APPLICATION) {
        struct vkw_hash *profile = vkw_map_put(&reader->profiles, &entry->hash, NULL);
        if (!profile)
            return vkw_fail_memory(err);
        *profile = known.named.ref.name;
    }
    return VKW_OK;
}

enum read_phase {
    APPLICATIONS,
    PIPELINES,
    MODULES, /* those that no pipeline uses can still be looked up */
    LEFTOVERS,
};

static enum read_phase pass_of(enum foz_tag tag)
{
    if (foz_tag_is_pipeline(tag))
        return PIPELINES;
    return tag == FOZ_APPLICATION ? APPLICATIONS : tag == FOZ_MODULE ? MODULES : LEFTOVERS;
}

enum vkw_code vkw_foz_reader_run(struct vkw_foz_reader *reader, struct vkw_foz_counts *counts,
                                 struct vkw_error *err)
{
    struct foz_index *index = &reader->index;
    VKW_TRY(foz_index_sort(index, err));
    uint64_t total = 0;
    for (size_t i = 0; i < foz_index_size(index); i++)
        total += foz_tag_is_pipeline(foz_index_entry(index, i)->tag);

    for (enum read_phase pass = APPLICATIONS; pass <= LEFTOVERS; pass++) {
        reader->checks_only = pass == LEFTOVERS;
        for (size_t i = 0; i < foz_index_size(index); i++) {
            if (pass_of(foz_index_entry(index, i)->tag) != pass)
                continue;
            struct vkw_error why;
            enum vkw_code code = visit(reader, i, &why);
            if (code)
                return vkw_fail(err, code, "%s", why.message);
            reader->done += pass == PIPELINES;
            if (index->sink.progress)
                VKW_TRY(index->sink.progress(index->sink.context, reader->done, total, err));
        }
    }
    *counts = reader->counts;
    counts->skipped = index->skipped;
    return VKW_OK;
}
