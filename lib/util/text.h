/* Text that came from users, and text for people to read. */
#ifndef VKW_UTIL_TEXT_H
#define VKW_UTIL_TEXT_H

#include "lib/util/buffer.h"
#include "lib/util/error.h"

#define VKW_APP_MAX 128
#define VKW_ALIAS_MAX 256

struct vkw_text {
    char text[1024];
};

/* The length of the UTF-8 character at `text`. 0 if it is malformed, a control or the end. */
size_t vkw_text_character(const char *text);
/* Safe for a terminal or a log: whatever vkw_text_character refuses becomes \xNN. Cut to fit. */
struct vkw_text vkw_text_printable(const char *text);
/* "1.5 MiB" and "2.4 s". */
struct vkw_text vkw_text_size(uint64_t bytes);
struct vkw_text vkw_text_duration(uint64_t microseconds);

/* "1 pipeline" and "2 pipelines". */
struct vkw_text vkw_text_count(uint64_t count, const char *noun);
/* What follows a noun, for so many of it. */
static inline const char *vkw_plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

/* An app's name is 1 to VKW_APP_MAX bytes of UTF-8 without controls. It is never part of a path or
 * URL: those use the SHA-256 of the name. */
enum vkw_code vkw_app_check(const char *name, struct vkw_error *err);
/* Any text but "", made printable and cut short so that it passes that check. */
struct vkw_text vkw_text_as_name(const char *text);

/* A whole decimal number, and nothing else. */
bool vkw_parse_number(const char *text, uint64_t *value);
/* "4096", "10G", "1.5 GiB", "10 gb". K, M, G and T count in 1024s however they are spelled. */
bool vkw_parse_size(const char *text, uint64_t *bytes);

/* The known word that a mistyped one most likely stands for. Starts as {typed}. */
struct vkw_suggestion {
    const char *typed;
    const char *nearest; /* NULL while none is near */
    size_t distance;
};

void vkw_suggest(struct vkw_suggestion *suggestion, const char *known);
/* "; is it PREFIXWORD?", or "". */
struct vkw_text vkw_suggestion_text(const struct vkw_suggestion *suggestion, const char *prefix);

/* Copies as much as fits, and always ends with a NUL. NULL is taken as "". */
void vkw_text_copy(char *to, size_t capacity, const char *from);

#endif
