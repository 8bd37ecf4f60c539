#include "lib/util/text.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

size_t vkw_text_character(const char *text)
{
    static const uint32_t least[] = {0, 0, 0xa0, 0x800, 0x10000};
    const uint8_t *bytes = (const uint8_t *)text;
    if (bytes[0] < 0x80)
        return bytes[0] >= 0x20 && bytes[0] != 0x7f;
    if (bytes[0] < 0xc0 || bytes[0] > 0xf4)
        return 0;
    size_t length = bytes[0] >= 0xf0 ? 4 : bytes[0] >= 0xe0 ? 3 : 2;
    uint32_t point = bytes[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (bytes[i] & 0x3f);
    }
    bool surrogate = point >= 0xd800 && point <= 0xdfff;
    return point >= least[length] && point <= 0x10ffff && !surrogate ? length : 0;
}

struct vkw_text vkw_text_printable(const char *text)
{
    struct vkw_text out;
    size_t used = 0;
    while (*text && used + 5 <= sizeof out.text) {
        size_t length = vkw_text_character(text);
        if (length) {
            memcpy(out.text + used, text, length);
            used += length;
            text += length;
        } else {
            used += (size_t)snprintf(out.text + used, 5, "\\x%02x", (uint8_t)*text++);
        }
    }
    out.text[used] = '\0';
    return out;
}

struct vkw_text vkw_text_size(uint64_t bytes)
{
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB"};
    double amount = (double)bytes;
    size_t unit = 0;
    for (; amount >= 1024 && unit + 1 < VKW_COUNT(units); unit++)
        amount /= 1024;
    struct vkw_text out;
    snprintf(out.text, sizeof out.text, "%.*f %s", unit ? 1 : 0, amount, units[unit]);
    return out;
}

struct vkw_text vkw_text_duration(uint64_t microseconds)
{
    static const struct {
        double microseconds;
        const char *name;
    } units[] = {{86400e6, "days"}, {3600e6, "h"}, {60e6, "min"}, {1e6, "s"}, {1e3, "ms"}};
    size_t unit = 0;
    while (unit + 1 < VKW_COUNT(units) && (double)microseconds < units[unit].microseconds)
        unit++;
    struct vkw_text out;
    snprintf(out.text, sizeof out.text, "%.1f %s", (double)microseconds / units[unit].microseconds,
             units[unit].name);
    return out;
}

struct vkw_text vkw_text_as_name(const char *text)
{
    struct vkw_text name = vkw_text_printable(text);
    size_t length = 0;
    for (size_t step; (step = vkw_text_character(name.text + length)); length += step)
        if (length + step > VKW_APP_MAX)
            break;
    name.text[length] = '\0';
    return name;
}

enum vkw_code vkw_app_check(const char *name, struct vkw_error *err)
{
    if (!name || !*name)
        return vkw_fail(err, VKW_INVALID, "the app's name is empty");
    if (strlen(name) > VKW_APP_MAX)
        return vkw_fail(err, VKW_INVALID, "the app's name is longer than %d bytes", VKW_APP_MAX);
    for (size_t length; *name; name += length) {
        length = vkw_text_character(name);
        if (!length)
            return vkw_fail(err, VKW_INVALID,
                            "the app's name has a control character or is not UTF-8");
    }
    return VKW_OK;
}

static const char *parse_digits(const char *text, uint64_t *value)
{
    if (!isdigit((uint8_t)*text))
        return NULL;
    char *end;
    errno = 0;
    *value = strtoull(text, &end, 10);
    return errno ? NULL : end;
}

bool vkw_parse_number(const char *text, uint64_t *value)
{
    const char *end = parse_digits(text, value);
    return end && !*end;
}

bool vkw_parse_size(const char *text, uint64_t *bytes)
{
    static const char units[] = "kmgt";
    uint64_t whole;
    text = parse_digits(text, &whole);
    if (!text)
        return false;
    double fraction = 0;
    bool has_point = *text == '.' && isdigit((uint8_t)text[1]);
    if (has_point) {
        double place = 1;
        for (text++; isdigit((uint8_t)*text); text++) {
            place /= 10;
            fraction += place * (*text - '0');
        }
    }
    text += strspn(text, " \t");
    const char *unit = *text ? strchr(units, tolower((uint8_t)*text)) : NULL;
    unsigned shift = unit ? 10 * (unsigned)(unit - units + 1) : 0;
    if (unit)
        text += tolower((uint8_t)text[1]) == 'i' ? 2 : 1;
    if ((*text && strcasecmp(text, "b") != 0) || whole > UINT64_MAX >> shift ||
        (has_point && !unit))
        return false;
    *bytes = (whole << shift) + (uint64_t)(fraction * (double)(1ULL << shift));
    return true;
}

void vkw_text_copy(char *to, size_t capacity, const char *from)
{
    size_t length = from ? strnlen(from, capacity - 1) : 0;
    if (length)
        memcpy(to, from, length);
    to[length] = '\0';
}

struct vkw_text vkw_text_count(uint64_t count, const char *noun)
{
    struct vkw_text text;
    snprintf(text.text, sizeof text.text, "%ju %s%s", (uintmax_t)count, noun, vkw_plural(count));
    return text;
}
