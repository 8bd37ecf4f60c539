/* The configuration file, as editors on any system save it. inih does the syntax. */
#include <iconv.h>
#include <ini.h>

#include "lib/config/settings.h"
#include "lib/util/file.h"

#define FILE_MAX VKW_MIB
#define LINE_SIZE 8192

struct parsing {
    struct vkw_settings *settings;
    const char *path;
    const char *rest;
    int line;
    const char *comment; /* where the last line's begins, or where it ends */
    enum vkw_code code;
    struct vkw_error *err;
};

static const char *marked_encoding(struct vkw_bytes bytes)
{
    if (bytes.size < 2)
        return NULL;
    if (memcmp(bytes.data, "\xff\xfe", 2) == 0 || memcmp(bytes.data, "\xfe\xff", 2) == 0)
        return "UTF-16";
    return !bytes.data[0] ? "UTF-16BE" : !bytes.data[1] ? "UTF-16LE" : NULL;
}

static enum vkw_code to_utf8(struct vkw_buffer *text, struct vkw_error *err)
{
    const char *encoding = marked_encoding(VKW_VIEW(*text));
    if (!encoding)
        return VKW_OK;
    VKW_AUTO(vkw_buffer) wide = *text;
    *text = (struct vkw_buffer){0};
    size_t left = wide.size, room = 2 * wide.size;
    char *from = (char *)wide.data, *to = (char *)vkw_buffer_reserve(text, room);
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return vkw_fail(err, VKW_UNSUPPORTED, "it is UTF-16; save it as UTF-8");
    bool converted = to && iconv(converter, &from, &left, &to, &room) != (size_t)-1;
    iconv_close(converter);
    text->size = converted ? 2 * wide.size - room : 0;
    return converted ? VKW_OK : vkw_fail(err, VKW_INVALID, "it is neither UTF-8 nor UTF-16 text");
}

/* What word processors and web pages put in place of plain spaces and quotes. */
static const char *plain_character(const char *at, size_t *length)
{
    static const char *const swaps[][2] = {
        {"\u00a0", " "},  {"\u202f", " "},  {"\u200b", ""},  {"\ufeff", ""},
        {"\u201c", "\""}, {"\u201d", "\""}, {"\u2018", "'"}, {"\u2019", "'"},
    };
    for (size_t i = 0; i < VKW_COUNT(swaps); i++) {
        *length = strlen(swaps[i][0]);
        if (strncmp(at, swaps[i][0], *length) == 0)
            return swaps[i][1];
    }
    *length = 1;
    return at;
}

/* Hands inih a line without its indentation, which it would take for a continuation, and without a
 * comment, which it would look for inside quotes too. */
static char *next_line(char *line, int capacity, void *context)
{
    struct parsing *parsing = context;
    if (!*parsing->rest || parsing->code)
        return NULL;
    parsing->line++;
    const char *end = parsing->rest + strcspn(parsing->rest, "\r\n");
    int used = 0;
    char quote = 0;
    size_t length;
    const char *at = parsing->rest;
    for (; at < end; at += length) {
        char letter = *plain_character(at, &length);
        bool starts_word = !used || strchr(" \t=", line[used - 1]);
        if (!quote && (letter == '#' || letter == ';') && starts_word)
            break;
        /* Inside a word or quotes, as in a folder's name, a character stands for itself. */
        if (length > 1 && (quote ? letter != quote : !starts_word && letter && letter != ' ')) {
            letter = *at;
            length = 1;
        }
        if (letter == quote)
            quote = 0;
        else if (!quote && (letter == '"' || letter == '\'') && starts_word)
            quote = letter;
        if (letter && (used || (letter != ' ' && letter != '\t')))
            line[used++] = letter;
        if (used + 1 == capacity) {
            parsing->code = vkw_fail(parsing->err, VKW_LIMIT, "the line is too long");
            return NULL;
        }
    }
    line[used] = '\0';
    parsing->comment = at;
    parsing->rest = end + (*end != '\0') + (end[0] == '\r' && end[1] == '\n');
    return line;
}

static int apply_line(void *context, const char *section, const char *name, const char *value)
{
    (void)section;
    struct parsing *parsing = context;
    struct vkw_path origin = vkw_path("file %s:%d", parsing->path, parsing->line);
    parsing->code = vkw_settings_set(parsing->settings, name, value, origin.text, parsing->err);
    return 1;
}

enum vkw_code vkw_settings_load_text(const char *path, struct vkw_buffer *text,
                                     struct vkw_error *err)
{
    VKW_TRY(vkw_file_read(path, FILE_MAX, text, err));
    return vkw_wrap(err, to_utf8(text, err), "%s", path);
}

static enum vkw_code as_string(struct vkw_bytes bytes, const char *what, struct vkw_buffer *text,
                               struct vkw_error *err)
{
    vkw_buffer_append(text, bytes.data, bytes.size);
    vkw_buffer_byte(text, 0);
    if (text->failed)
        return vkw_fail_memory(err);
    return strlen((const char *)text->data) == bytes.size
               ? VKW_OK
               : vkw_fail(err, VKW_INVALID, "%s is not a text file", what);
}

enum vkw_code vkw_settings_read_file(struct vkw_settings *settings, const char *path,
                                     struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(vkw_settings_load_text(path, &text, err));
    return vkw_settings_read_text(settings, path, VKW_VIEW(text), err);
}

enum vkw_code vkw_settings_read_text(struct vkw_settings *settings, const char *path,
                                     struct vkw_bytes bytes, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(as_string(bytes, path, &text, err));

    ini_max_line = LINE_SIZE;
    ini_allow_inline_comments = false;
    struct parsing parsing = {settings, path, (const char *)text.data, .err = err};
    int malformed = ini_parse_stream(next_line, &parsing, apply_line, &parsing);
    if (malformed)
        return vkw_fail(err, VKW_INVALID, "%s%s%d: expected \"name = value\"", path,
                        settings->line_prefix, malformed);
    return vkw_wrap(err, parsing.code, "%s%s%d", path, settings->line_prefix, parsing.line);
}

void vkw_settings_write_line(struct vkw_buffer *out, const char *name, const char *value)
{
    const char *quote = !strpbrk(value, " \t#;'\"") ? "" : strchr(value, '"') ? "'" : "\"";
    vkw_buffer_printf(out, "%s = %s%s%s\n", name, quote, value, quote);
}

static bool sets(char *line, const char *name)
{
    size_t length = strcspn(line, "=:");
    if (!line[length])
        return false;
    while (length && (line[length - 1] == ' ' || line[length - 1] == '\t'))
        length--;
    line[length] = '\0';
    return vkw_setting_is_named(name, line);
}

/* Without its end. */
static void write_setting(struct vkw_buffer *out, const char *name, const char *value)
{
    vkw_settings_write_line(out, name, value);
    out->size -= !out->failed;
}

enum vkw_code vkw_settings_replace(struct vkw_bytes before, const char *name, const char *value,
                                   struct vkw_buffer *out, struct vkw_error *err)
{
    if (value && (strpbrk(value, "\r\n") || (strchr(value, '"') && strchr(value, '\''))))
        return vkw_fail(err, VKW_INVALID,
                        "a value cannot hold a line break, or both kinds of quote");
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(as_string(before, "it", &text, err));
    struct parsing parsing = {.rest = (const char *)text.data, .err = err};
    const char *ending = strstr(parsing.rest, "\r\n") ? "\r\n" : "\n";
    char line[LINE_SIZE];
    for (const char *start = parsing.rest; next_line(line, sizeof line, &parsing);
         start = parsing.rest) {
        if (!sets(line, name)) {
            vkw_buffer_append(out, start, (size_t)(parsing.rest - start));
            continue;
        }
        bool has_comment = *parsing.comment == '#' || *parsing.comment == ';';
        if (value) {
            write_setting(out, name, value);
            vkw_buffer_printf(out, "%s", has_comment ? "  " : "");
        }
        if (value || has_comment)
            vkw_buffer_append(out, parsing.comment, (size_t)(parsing.rest - parsing.comment));
        value = NULL;
    }
    VKW_TRY(parsing.code);
    if (value) {
        if (out->size && !strchr("\r\n", out->data[out->size - 1]))
            vkw_buffer_printf(out, "%s", ending);
        write_setting(out, name, value);
        vkw_buffer_printf(out, "%s", ending);
    }
    return out->failed ? vkw_fail_memory(err) : VKW_OK;
}
