#include "lib/steam/vdf.h"

#include <sys/stat.h>

#include "lib/config/settings.h"

enum vdf_token {
    VDF_END,
    VDF_OPEN,
    VDF_CLOSE,
    VDF_TEXT,
};

struct vdf_parser {
    const char *at;
    const char *end;
    unsigned line;
    char *out; /* where the next text goes */
};

static bool starts_with(const struct vdf_parser *parser, const char *text)
{
    return (size_t)(parser->end - parser->at) >= strlen(text) &&
           memcmp(parser->at, text, strlen(text)) == 0;
}

static void skip_until(struct vdf_parser *parser, const char *stops)
{
    while (parser->at < parser->end && !strchr(stops, *parser->at))
        parser->at++;
}

/* Also comments, and conditions such as [$WIN32]. */
static void skip_space(struct vdf_parser *parser)
{
    while (parser->at < parser->end) {
        if (starts_with(parser, "//")) {
            skip_until(parser, "\r\n");
        } else if (starts_with(parser, "[")) {
            skip_until(parser, "]\r\n");
            parser->at += starts_with(parser, "]");
        } else if (starts_with(parser, "\ufeff")) {
            parser->at += strlen("\ufeff");
        } else if (starts_with(parser, "\u00a0")) {
            parser->at += strlen("\u00a0");
        } else if ((unsigned char)*parser->at <= ' ') {
            parser->line += *parser->at++ == '\n';
        } else {
            return;
        }
    }
}

/* Any other backslash stands for itself, as in a path that somebody typed. */
static enum vkw_code read_quoted(struct vdf_parser *parser, struct vkw_error *err)
{
    static const char escapes[] = "\"\\nt", meanings[] = "\"\\\n\t";
    unsigned lines = 0;
    for (parser->at++; parser->at < parser->end && *parser->at;) {
        char letter = *parser->at++;
        if (letter == '"') {
            parser->line += lines;
            return VKW_OK;
        }
        lines += letter == '\n';
        const char *escape = letter == '\\' && parser->at < parser->end
                                 ? memchr(escapes, *parser->at, sizeof escapes - 1)
                                 : NULL;
        parser->at += escape != NULL;
        *parser->out++ = (char)(escape ? meanings[escape - escapes] : letter);
    }
    return vkw_fail(err, VKW_INVALID, "a quote is not closed");
}

static enum vkw_code next_token(struct vdf_parser *parser, enum vdf_token *token,
                                struct vkw_error *err)
{
    skip_space(parser);
    *token = parser->at == parser->end ? VDF_END
             : *parser->at == '{'      ? VDF_OPEN
             : *parser->at == '}'      ? VDF_CLOSE
                                       : VDF_TEXT;
    if (*token != VDF_TEXT) {
        parser->at += *token != VDF_END;
        return VKW_OK;
    }
    if (starts_with(parser, "\u201c"))
        return vkw_fail(err, VKW_INVALID, "it has a curly quote in place of \"");
    if (*parser->at == '"')
        VKW_TRY(read_quoted(parser, err));
    else
        while (parser->at < parser->end && (unsigned char)*parser->at > ' ' &&
               !strchr("\"{}", *parser->at))
            *parser->out++ = *parser->at++;
    *parser->out++ = '\0';
    return VKW_OK;
}

static enum vkw_code read_pairs(struct vdf_parser *parser, vkw_vdf_visit *visit, void *context,
                                struct vkw_error *err)
{
    const char *keys[VKW_VDF_DEPTH_MAX];
    for (size_t depth = 0;;) {
        enum vdf_token token;
        keys[depth] = parser->out;
        VKW_TRY(next_token(parser, &token, err));
        if (token == VDF_END)
            return depth ? vkw_fail(err, VKW_INVALID, "it ends within a block") : VKW_OK;
        if (token == VDF_CLOSE && depth) {
            depth--;
            continue;
        }
        if (token != VDF_TEXT)
            return vkw_fail(err, VKW_INVALID, "expected a key, not a brace");
        const char *value = parser->out;
        VKW_TRY(next_token(parser, &token, err));
        if (token == VDF_TEXT)
            VKW_TRY(visit(context, keys, depth + 1, value, err));
        else if (token != VDF_OPEN)
            return vkw_fail(err, VKW_INVALID, "\"%.40s\" has no value", keys[depth]);
        else if (++depth == VKW_VDF_DEPTH_MAX)
            return vkw_fail(err, VKW_LIMIT, "blocks are nested past the limit of %d",
                            VKW_VDF_DEPTH_MAX - 1);
    }
}

enum vkw_code vkw_vdf_parse(struct vkw_bytes text, vkw_vdf_visit *visit, void *context,
                            struct vkw_error *err)
{
    if (!text.size)
        return VKW_OK;
    /* A text takes no more room than its spelling and a NUL. */
    VKW_AUTO(vkw_buffer) texts = {0};
    struct vdf_parser parser = {(const char *)text.data, (const char *)text.data + text.size, 1,
                                vkw_buffer_extend(&texts, 2 * text.size)};
    if (!parser.out)
        return vkw_fail_memory(err);
    enum vkw_code code = read_pairs(&parser, visit, context, err);
    return vkw_wrap(err, code, "line %u", parser.line);
}

enum vkw_code vkw_vdf_read(const char *path, vkw_vdf_visit *visit, void *context,
                           struct vkw_error *err)
{
    struct stat status;
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        return vkw_fail(err, VKW_INVALID, "%s is not a regular file", path);
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(vkw_settings_load_text(path, &text, err));
    return vkw_wrap(err, vkw_vdf_parse(VKW_VIEW(text), visit, context, err), "%s", path);
}
