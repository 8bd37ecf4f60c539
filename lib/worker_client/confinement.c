#include "lib/worker_client/confinement.h"

#include <stdlib.h>

#include "lib/util/file.h"
#include "lib/util/message.h"

static void allow_reading(struct vkw_arena *arena, Vkw__Confinement *confinement,
                          struct vkw_bytes path)
{
    char *copy = vkw_arena_string(arena, path);
    if (copy && *copy)
        VKW_PUSH(arena, confinement, readable, copy);
}

void confinement_describe(const struct vkw_config *config, struct device_probe *probe,
                          const struct process *process, struct vkw_arena *arena,
                          Vkw__Confinement *confinement)
{
    /* A host confines its workers itself, and learns none of our paths. */
    if (process->host)
        return;
    VKW_AUTO(vkw_buffer) files = {0};
    device_probe_files(probe, &files);
    confinement_for_files(config, VKW_VIEW(files), process, arena, confinement);
}

void confinement_for_files(const struct vkw_config *config, struct vkw_bytes files,
                           const struct process *process, struct vkw_arena *arena,
                           Vkw__Confinement *confinement)
{
    confinement->memory = config->worker_memory;
    /* Such a driver must reach its cache folder, so only memory and privileges are limited. */
    if (process->keeps_driver_cache)
        return;
    bool strict = config->sandbox == VKW_SANDBOX_STRICT;
    confinement->files = strict || config->sandbox == VKW_SANDBOX_FILES;
    confinement->system_calls = strict || config->sandbox == VKW_SANDBOX_SYSTEM_CALLS;
    confinement->names_refusals = process->refusals != NULL;
    confinement->hidden = (char *)config->state_dir;
    confinement->n_writable = config->sandbox_allow.count;
    confinement->writable = (char **)config->sandbox_allow.items;

    for (size_t at = 0; at < files.size;) {
        struct vkw_bytes path = vkw_bytes_of((const char *)files.data + at);
        allow_reading(arena, confinement, path);
        at += path.size + 1;
    }
    /* Mesa's workarounds, which it hashes into its keys. */
    const char *folder = getenv("DRIRC_CONFIGDIR");
    const char *home = getenv("HOME");
    if (folder)
        allow_reading(arena, confinement, vkw_bytes_of(folder));
    if (home)
        allow_reading(arena, confinement, vkw_bytes_of(vkw_path("%s/.drirc", home).text));
    /* RADV 22 keeps its own internal shaders here, and without them takes ten times as long to
     * start. */
    const char *cache = getenv("XDG_CACHE_HOME");
    allow_reading(arena, confinement,
                  vkw_bytes_of(vkw_path("%s%s/radv_builtin_shaders%zu",
                                        cache  ? cache
                                        : home ? home
                                               : "",
                                        cache ? "" : "/.cache", 8 * sizeof(void *))
                                   .text));
}
