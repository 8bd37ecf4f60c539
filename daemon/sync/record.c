/* A membership's file: a line with the version and the mirror's URL, then the invite. Version 2 has
 * further lines between them, up to an empty one: "fleets.d" or "joined", then the chosen apps. */
#include "daemon/sync/membership.h"

#define PREFIX "vkwarm-membership-"
#define DROPPED_IN "fleets.d"

void membership_record_write(const struct membership_record *record, struct vkw_buffer *out)
{
    bool plain = !record->dropped_in && !record->apps.size;
    vkw_buffer_printf(out, PREFIX "%d %s\n", plain ? 1 : 2, record->mirror.text);
    if (!plain) {
        vkw_buffer_printf(out, "%s\n", record->dropped_in ? DROPPED_IN : "joined");
        vkw_buffer_append(out, record->apps.data, record->apps.size);
        vkw_buffer_printf(out, "\n");
    }
    vkw_buffer_append(out, record->invite.data, record->invite.size);
}

static bool take_line(struct vkw_bytes *rest, struct vkw_bytes *line)
{
    const uint8_t *end = rest->size ? memchr(rest->data, '\n', rest->size) : NULL;
    if (!end)
        return false;
    *line = VKW_BYTES(rest->data, (size_t)(end - rest->data));
    *rest = VKW_BYTES(end + 1, rest->size - line->size - 1);
    return true;
}

static bool parse(struct vkw_bytes rest, struct membership_record *record)
{
    size_t start = strlen(PREFIX "1 ");
    struct vkw_bytes line;
    if (!take_line(&rest, &line) || line.size < start ||
        line.size - start >= sizeof record->mirror.text)
        return false;
    bool plain = memcmp(line.data, PREFIX "1 ", start) == 0;
    if (!plain && memcmp(line.data, PREFIX "2 ", start) != 0)
        return false;
    memcpy(record->mirror.text, line.data + start, line.size - start);
    if (!plain) {
        if (!take_line(&rest, &line))
            return false;
        record->dropped_in = vkw_bytes_equal(line, vkw_bytes_of(DROPPED_IN));
        const uint8_t *apps = rest.data;
        do {
            if (!take_line(&rest, &line))
                return false;
        } while (line.size);
        record->apps = VKW_BYTES(apps, (size_t)(line.data - apps));
    }
    record->invite = rest;
    return true;
}

enum vkw_code membership_record_parse(struct vkw_bytes bytes, struct membership_record *record,
                                      struct vkw_error *err)
{
    *record = (struct membership_record){0};
    return parse(bytes, record)
               ? VKW_OK
               : vkw_fail(err, VKW_CORRUPT, "the membership is damaged; join again");
}

bool membership_record_names(const struct membership_record *record, const char *app)
{
    for (struct vkw_bytes rest = record->apps, line; take_line(&rest, &line);)
        if (vkw_bytes_equal(line, vkw_bytes_of(app)))
            return true;
    return false;
}
