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
    for (const char *at = parsing->rest; at < end; at += length) {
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

enum vkw_code vkw_settings_read_file(struct vkw_settings *settings, const char *path,
                                     struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(vkw_settings_load_text(path, &text, err));
    vkw_buffer_byte(&text, 0);
    if (text.failed)
        return vkw_fail_memory(err);
    if (strlen((const char *)text.data) + 1 != text.size)
        return vkw_fail(err, VKW_INVALID, "%s is not a text file", path);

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
