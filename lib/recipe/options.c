#include "lib/recipe/options.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "lib/util/text.h"

#define NAME_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_"
#define WORD_CHARACTERS NAME_CHARACTERS "+-"
#define SEPARATORS ", \n"
#define SETTINGS_MAX 32
#define SETTING_MAX 256

struct option_list {
    size_t count;
    char items[SETTINGS_MAX][SETTING_MAX];
};

/* A name that ends with "=" is whole. The others start the names of Mesa's driconf options, which a
 * variable overrides. */
static bool is_option(const char *variable)
{
    static const char *const starts[] = {"RADV_PERFTEST=",
                                         "RADV_EXPERIMENTAL=",
                                         "RADV_DEBUG=",
                                         "RADV_FORCE_VRS=",
                                         "RADV_TEX_ANISO=",
                                         "ACO_DEBUG=",
                                         "ANV_DEBUG=",
                                         "INTEL_DEBUG=",
                                         "INTEL_SIMD_DEBUG=",
                                         "NVK_DEBUG=",
                                         "NAK_DEBUG=",
                                         "TU_DEBUG=",
                                         "IR3_SHADER_DEBUG=",
                                         "radv_",
                                         "anv_",
                                         "nvk_",
                                         "tu_"};
    for (size_t i = 0; i < VKW_COUNT(starts); i++)
        if (strncmp(variable, starts[i], strlen(starts[i])) == 0)
            return variable[strspn(variable, NAME_CHARACTERS)] == '=';
    return false;
}

/* Words that make a driver print, or write files. */
static bool is_diagnostic(const char *word, size_t length)
{
    static const char words[] = ",all,help,info,startup,hang,shaders,metashaders,shaderstats,spirv,"
                                "nir,ir,asm,preoptir,vs,tcs,tes,gs,ps,fs,cs,task,mesh,print,disasm,"
                                "rd,bat,capture-all,shader-bin,";
    char needle[SETTING_MAX];
    snprintf(needle, sizeof needle, ",%.*s,", (int)length, word);
    return strstr(words, needle) || strstr(needle, "dump");
}

/* `variable` is NAME=value, and ends at a character of `ends`. */
static void add(struct option_list *settings, const char *variable, const char *ends)
{
    const char *end = variable + strcspn(variable, ends);
    if (settings->count == SETTINGS_MAX || end - variable >= SETTING_MAX || !is_option(variable))
        return;
    char *item = settings->items[settings->count];
    size_t name = strcspn(variable, "="), used = name;
    memcpy(item, variable, name);
    for (const char *word = variable + name + 1; word < end; word++) {
        size_t length = strcspn(word, SEPARATORS);
        if (length && strspn(word, WORD_CHARACTERS) == length && !is_diagnostic(word, length)) {
            item[used] = used == name ? '=' : ',';
            memcpy(item + used + 1, word, length);
            used += 1 + length;
        }
        word += length;
    }
    item[used] = '\0';
    settings->count += used > name;
}

static int by_text(const void *a, const void *b)
{
    return strcmp(a, b);
}

struct vkw_options vkw_options_current(void)
{
    struct option_list settings = {0};
    for (char **variable = environ; variable && *variable; variable++)
        add(&settings, *variable, "");
    qsort(settings.items, settings.count, sizeof *settings.items, by_text);
    struct vkw_options options = {{0}};
    for (size_t i = 0, used = 0; i < settings.count; i++)
        if (used + 1 + strlen(settings.items[i]) < sizeof options.text)
            used += (size_t)snprintf(options.text + used, sizeof options.text - used, "%s%s",
                                     used ? " " : "", settings.items[i]);
    return options;
}

bool vkw_options_are_plain(const char *text)
{
    return !text[strspn(text, WORD_CHARACTERS ",= ")] && strlen(text) < VKW_OPTIONS_MAX;
}

void vkw_options_apply(const char *text)
{
    char name[SETTING_MAX];
    for (size_t i = 0; environ && environ[i];) {
        size_t length = strcspn(environ[i], "=");
        snprintf(name, sizeof name, "%.*s", (int)length, environ[i]);
        i = length < sizeof name && is_option(environ[i]) && unsetenv(name) == 0 ? 0 : i + 1;
    }
    struct option_list settings = {0};
    for (; text && *text; text += strcspn(text, " "), text += *text != '\0')
        add(&settings, text, " ");
    for (size_t i = 0; i < settings.count; i++) {
        char *equals = strchr(settings.items[i], '=');
        *equals = '\0';
        setenv(settings.items[i], equals + 1, 1);
    }
}
