/* The status for people (status.h). Every text in the object is printable already. */
#include "fleet/members/status.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>

#include "lib/util/text.h"

/* Prints the heading unless the list is empty. */
static void print_each(json_object *object, const char *key, const char *heading,
                       void (*print)(json_object *item))
{
    json_object *list = json_object_object_get(object, key);
    for (size_t i = 0; i < json_object_array_length(list); i++) {
        if (i == 0)
            fputs(heading, stdout);
        print(json_object_array_get_idx(list, i));
    }
}

static void print_word(json_object *item)
{
    printf(" %s", json_object_get_string(item));
}

static void print_crasher(json_object *item)
{
    printf("      crasher %.16s: %s\n", vkw_json_get_text(item, "recipe"),
           vkw_json_get_text(item, "reason"));
}

static void print_target_name(json_object *item)
{
    printf("%s, %s (%.8s)", vkw_json_get_text(item, "device"), vkw_json_get_text(item, "driver"),
           vkw_json_get_text(item, "target"));
}

static void print_target_blobs(json_object *item)
{
    fputs("    ", stdout);
    print_target_name(item);
    printf(": %" PRIu64 " ready", vkw_json_get_number(item, "ready"));
    static const char *const others[] = {"missing", "failed", "unsupported"};
    for (size_t i = 0; i < VKW_COUNT(others); i++)
        if (vkw_json_get_number(item, others[i]))
            printf(", %" PRIu64 " %s", vkw_json_get_number(item, others[i]), others[i]);
    printf(", %s", vkw_text_size(vkw_json_get_number(item, "bytes")).text);
    print_each(item, "builders", ", by", print_word);
    putchar('\n');
    print_each(item, "crashers", "", print_crasher);
}

static void print_withdrawal(json_object *item)
{
    const char *target = vkw_json_get_text(item, "target");
    printf("    withdrawn: %.16s%s%.8s\n", vkw_json_get_text(item, "recipe"),
           target[0] ? " for " : "", target);
}

static void print_damage(json_object *item)
{
    printf("  %s: %s\n", vkw_json_get_text(item, "name"), vkw_json_get_text(item, "problem"));
}

static void print_app(json_object *item)
{
    const char *title = vkw_json_get_text(item, "title");
    printf("  %s%s%s: %s, %s, %s, %" PRIu64 " subscribed", vkw_json_get_text(item, "name"),
           *title ? " " : "", title,
           vkw_text_count(vkw_json_get_number(item, "total"), "pipeline").text,
           vkw_text_count(vkw_json_get_number(item, "modules"), "module").text,
           vkw_text_size(vkw_json_get_number(item, "disk_bytes")).text,
           vkw_json_get_number(item, "subscribers"));
    static const char *const marks[] = {"published", "pinned", "disabled", "evicted"};
    for (size_t i = 0; i < VKW_COUNT(marks); i++)
        if (vkw_json_get_number(item, marks[i]))
            printf(", %s", marks[i]);
    putchar('\n');
    if (!json_object_array_length(json_object_object_get(item, "targets")))
        puts("    not built for any target");
    print_each(item, "targets", "", print_target_blobs);
    print_each(item, "withdrawn", "", print_withdrawal);
}

static void print_unserved(json_object *item)
{
    fputs("  ", stdout);
    print_target_name(item);
    printf(": %s\n", vkw_text_count(vkw_json_get_number(item, "machines"), "machine").text);
    if (*vkw_json_get_text(item, "emulate"))
        printf("    A builder with that driver serves it with --emulate %s\n",
               vkw_json_get_text(item, "emulate"));
}

static void print_member(json_object *item)
{
    printf("  %s: %s", vkw_json_get_text(item, "name"), vkw_json_get_text(item, "role"));
    print_each(item, "apps", ", only for", print_word);
    uint64_t now = (uint64_t)time(NULL), seen = vkw_json_get_number(item, "last_seen");
    if (json_object_get_boolean(json_object_object_get(item, "revoked")))
        puts(", revoked");
    else if (vkw_json_get_number(item, "expired"))
        puts(", expired");
    else if (seen + 1 >= now)
        puts(", reported just now");
    else if (seen)
        printf(", reported %s ago\n", vkw_text_duration((now - VKW_MIN(seen, now)) * 1000000).text);
    else
        puts(", has not reported");
}

void status_print(json_object *status)
{
    printf("Fleet %s, epoch %" PRIu64 ", head %" PRIu64 "\n", vkw_json_get_text(status, "url"),
           vkw_json_get_number(status, "epoch"), vkw_json_get_number(status, "sequence"));
    uint64_t budget = vkw_json_get_number(status, "disk_budget");
    printf("Storage %s%s%s, index %s\n",
           vkw_text_size(vkw_json_get_number(status, "disk_bytes")).text, budget ? " of " : "",
           budget ? vkw_text_size(budget).text : "",
           vkw_text_size(vkw_json_get_number(status, "index_bytes")).text);
    print_each(status, "apps", "\nApps\n", print_app);
    print_each(status, "unserved", "\nTargets that members want and no builder serves\n",
               print_unserved);
    print_each(status, "members", "\nMembers\n", print_member);
    print_each(status, "damaged", "\nDamaged; see \"vkwarm-fleet check\"\n", print_damage);
}
