#include "lib/util/json.h"

#include <stdio.h>

#include "lib/util/hash.h"
#include "lib/util/text.h"

static json_object *add(json_object *object, const char *key, json_object *value)
{
    if (object && json_object_object_add(object, key, value) == 0)
        return value;
    json_object_put(value);
    return NULL;
}

void vkw_json_number(json_object *object, const char *key, uint64_t value)
{
    add(object, key, json_object_new_uint64(value));
}

void vkw_json_bool(json_object *object, const char *key, bool value)
{
    add(object, key, json_object_new_boolean(value));
}

void vkw_json_text(json_object *object, const char *key, const char *text)
{
    add(object, key, json_object_new_string(vkw_text_printable(text).text));
}

void vkw_json_hex(json_object *object, const char *key, struct vkw_bytes bytes)
{
    add(object, key, json_object_new_string(vkw_hex(bytes).text));
}

json_object *vkw_json_array(json_object *object, const char *key)
{
    return add(object, key, json_object_new_array());
}

json_object *vkw_json_object(json_object *object, const char *key)
{
    return add(object, key, json_object_new_object());
}

json_object *vkw_json_item(json_object *array)
{
    json_object *item = json_object_new_object();
    if (array && json_object_array_add(array, item) == 0)
        return item;
    json_object_put(item);
    return NULL;
}

void vkw_json_print(json_object *object)
{
    puts(json_object_to_json_string_ext(object,
                                        JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE));
    fflush(stdout);
    json_object_put(object);
}
