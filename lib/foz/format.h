/* How Fossilize spells things, for the files of this folder. */
#ifndef VKW_FOZ_FORMAT_H
#define VKW_FOZ_FORMAT_H

#include "lib/foz/foz.h"
#include "lib/recipe/codec.h"
#include "lib/util/json.h"

#define FOZ_MAGIC "\201FOSSILIZEDB"
#define FOZ_MAGIC_SIZE 12
#define FOZ_FILE_HEADER_SIZE 16
#define FOZ_VERSION 6
#define FOZ_OLDEST_VERSION 5

enum foz_tag {
    FOZ_APPLICATION = 0,
    FOZ_SAMPLER = 1,
    FOZ_SET_LAYOUT = 2,
    FOZ_PIPELINE_LAYOUT = 3,
    FOZ_MODULE = 4,
    FOZ_RENDER_PASS = 5,
    FOZ_GRAPHICS = 6,
    FOZ_COMPUTE = 7,
    FOZ_LINK = 8,
    FOZ_RAY_TRACING = 9,
    FOZ_BUCKET = 10, /* a note for Steam's replayer */
    FOZ_TAG_END
};

static inline bool foz_tag_is_pipeline(uint64_t tag)
{
    return tag == FOZ_GRAPHICS || tag == FOZ_COMPUTE || tag == FOZ_RAY_TRACING;
}

enum foz_storage {
    FOZ_PLAIN = 1,
    FOZ_DEFLATED = 2,
};

/* Before each payload. */
struct foz_header {
    char tag[24]; /* both in hexadecimal */
    char hash[16];
    uint32_t stored_size;
    uint32_t storage;
    uint32_t crc; /* of the stored bytes; 0 if there is none */
    uint32_t size;
};

/* spelling.c */

/* A record is {"version": 6, GROUP: {HASH: create info}}. */
struct foz_kind {
    enum foz_tag tag;
    const char *group; /* NULL for a profile or a conversion */
};
extern const struct foz_kind foz_kinds[VKW_KIND_END];

/* A member that stands for a chained vkw_border_slot, for which Fossilize would drop the sampler.
 */
#define FOZ_BORDER_SLOT "vkwarmBorderSlot"

enum foz_style {
    FOZ_STYLE_USUAL,
    FOZ_STYLE_FLAT,  /* the struct's members are among its parent's */
    FOZ_STYLE_TUPLE, /* the struct is an array of its members */
    FOZ_STYLE_BARE,  /* the struct is just its one array */
};

struct foz_key {
    char text[96];
};

struct foz_key foz_field_key(const struct vkw_field *field);
/* Where we keep a float's bits when it is NaN, which JSON cannot say. */
struct foz_key foz_bits_key(const struct vkw_field *field);
enum foz_style foz_field_style(const struct vkw_struct *type, const struct vkw_field *field);

struct foz_key foz_hash_text(uint64_t hash);
bool foz_hash_parse(const char *text, size_t length, uint64_t *hash);
bool foz_hash_get(json_object *value, uint64_t *hash);
/* 0 unless the member is a whole number that is not negative. */
uint64_t foz_number(json_object *object, const char *key);

json_object *foz_base64(struct vkw_bytes bytes);
/* False if it is no base64 string, or the arena is full. */
bool foz_base64_get(json_object *value, struct vkw_arena *arena, struct vkw_bytes *bytes);

/* parse.c and print.c. In these create infos a handle is a record's hash. But a conversion has no
 * record of its own, so its handle is the address of its create info. */

enum vkw_code foz_parse_info(enum vkw_kind kind, json_object *value, struct vkw_arena *arena,
                             void **info, struct vkw_error *err);
json_object *foz_print_info(enum vkw_kind kind, const void *info);

/* module.c. `tail` is what follows the JSON and its NUL. */

enum vkw_code foz_parse_module(json_object *value, struct vkw_bytes tail, struct vkw_buffer *spirv,
                               struct vkw_error *err);
json_object *foz_print_module(struct vkw_bytes spirv, struct vkw_buffer *tail);

/* application.c. `out` and `bytes` are a profile. A NULL record gives the profile of an archive
 * that has none. */

enum vkw_code foz_parse_application(json_object *record, struct vkw_buffer *out,
                                    struct vkw_error *err);
enum vkw_code foz_print_application(struct vkw_bytes bytes, json_object *record,
                                    struct vkw_error *err);

#endif
