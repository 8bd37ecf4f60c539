/* Short forms for building --json output with json-c. */
#ifndef VKW_UTIL_JSON_H
#define VKW_UTIL_JSON_H

#include <json-c/json.h>

#include "lib/util/buffer.h"

void vkw_json_number(json_object *object, const char *key, uint64_t value);
void vkw_json_bool(json_object *object, const char *key, bool value);
/* Text that is not UTF-8 is escaped as by vkw_text_printable, so the output stays valid JSON. */
void vkw_json_text(json_object *object, const char *key, const char *text);
void vkw_json_hex(json_object *object, const char *key, struct vkw_bytes bytes);
/* These add a child and return it, still owned by its parent. */
json_object *vkw_json_array(json_object *object, const char *key);
json_object *vkw_json_object(json_object *object, const char *key);
json_object *vkw_json_item(json_object *array);
/* A field of an object that we made. A boolean reads as 0 or 1. */
static inline uint64_t vkw_json_get_number(json_object *object, const char *key)
{
    return json_object_get_uint64(json_object_object_get(object, key));
}

static inline const char *vkw_json_get_text(json_object *object, const char *key)
{
    return json_object_get_string(json_object_object_get(object, key));
}

/* Visits the objects in the array that is a field of `object`. */
// NOLINTBEGIN(bugprone-macro-parentheses): `item` is being declared.
#define VKW_JSON_EACH(item, object, key)                                                           \
    for (size_t item##_at = 0, item##_more = 1; item##_more; item##_more = 0)                      \
        for (json_object * item;                                                                   \
             ((item) = json_object_array_get_idx(json_object_object_get(object, key), item##_at)); \
             item##_at++)
// NOLINTEND(bugprone-macro-parentheses)

/* Prints one line on stdout, flushes it, and frees the object. */
void vkw_json_print(json_object *object);

#endif
