/* The database's keys. Each starts with one of these bytes. APP is the first 16 bytes of an app's
 * id. A change to any of them needs a new STORE_FORMAT and a migration. */
#ifndef VKW_DAEMON_STORE_KEYS_H
#define VKW_DAEMON_STORE_KEYS_H

#include "daemon/store/store.h"

#define STORE_FORMAT 1
#define KEY_APP_SIZE 16
#define KEY_SIGNER_SIZE 8

enum key_space {
    KEY_APP = 'A',            /* APP: AppRecord */
    KEY_PLAY_DAYS = 'D',      /* APP: struct play_days (retired.c) */
    KEY_DROPPED_USES = 'E',   /* APP: how many store_remove_uses has removed, in 8 bytes */
    KEY_SYNC = 'F',           /* daemon/sync's own */
    KEY_SYNC_APP = 'G',       /* APP, then daemon/sync's own */
    KEY_PAUSED = 'P',         /* nothing: nothing; background work is paused */
    KEY_IMPORT_NOTE = 'I',    /* APP: what an importer has read */
    KEY_MISS = 'M',           /* APP, number: a miss of its last run (misses.c) */
    KEY_RECIPE_BYTES = 'Z',   /* APP: the size of its objects, in 8 bytes */
    KEY_ALIAS = 'a',          /* APP, alias: struct alias_value */
    KEY_CREDENTIAL = 'c',     /* id: CredentialRecord */
    KEY_IDENTIFIER = 'd',     /* algorithm, module: signer, identifier */
    KEY_FIRST_USE = 'f',      /* APP, recipe: its position and last time (first_use.c) */
    KEY_HAS_SPIRV = 'h',      /* module: nothing; cheaper to read than KEY_SPIRV */
    KEY_IDENTIFIED = 'i',     /* algorithm, identifier: signer, module */
    KEY_UNSHARED_ALIAS = 'l', /* APP, alias: module */
    KEY_SPIRV = 'm',          /* module: SPIR-V */
    KEY_MEMBER = 'n',         /* APP, kind, name: nothing; the app has this object */
    KEY_OBJECT = 'o',         /* name: any object but a module */
    KEY_UNSHARED_USE = 'q',   /* as KEY_USE */
    KEY_USE = 'r',            /* APP, recipe, profile: 1 if it links libraries, else 0 */
    KEY_SIGHTING = 's',       /* APP, profile, a checksum of the device: TargetRecord */
    KEY_TARGET = 't',         /* target: TargetRecord */
    KEY_REFUSED_PACK = 'y',   /* APP, target, id: nothing; see jobs/released_packs.h */
    KEY_REJECTION = 'x',      /* APP, target, recipe, profile: struct rejection_value */
    KEY_RECIPE_OF = 'u',      /* APP, module, recipe: nothing */
    KEY_COMPILE_STATUS = 'v', /* target, recipe or profile: CompileStatusRecord */
};

struct alias_value {
    struct vkw_hash module;
    uint64_t owner;
};

struct key {
    size_t size;
    uint8_t data[1 + KEY_APP_SIZE + VKW_ALIAS_MAX];
};

/* The space, the app unless it is NULL, then two parts. An alias must have been checked for size.
 */
static inline struct key key_make(enum key_space space, const struct app *app, const void *first,
                                  size_t first_size, const void *second, size_t second_size)
{
    const struct vkw_bytes parts[] = {VKW_BYTES(app ? &app->id : NULL, app ? KEY_APP_SIZE : 0),
                                      VKW_BYTES(first, first_size), VKW_BYTES(second, second_size)};
    struct key key;
    key.data[0] = (uint8_t)space;
    key.size = 1;
    for (size_t i = 0; i < VKW_COUNT(parts); i++) {
        if (parts[i].size)
            memcpy(key.data + key.size, parts[i].data, parts[i].size);
        key.size += parts[i].size;
    }
    return key;
}

/* Each of these is a struct vkw_bytes that lasts until the end of the enclosing block. */
#define KEY_VIEW(...) key_view((struct key[]){key_make(__VA_ARGS__)})
#define KEY_PREFIX(space, app) KEY_VIEW(space, app, NULL, 0, NULL, 0)
#define KEY_OF(space, app, value) KEY_VIEW(space, app, value, sizeof *(value), NULL, 0)
#define KEY_OF_TWO(space, app, a, b) KEY_VIEW(space, app, a, sizeof *(a), b, sizeof *(b))
#define KEY_OF_BYTES(space, app, bytes) KEY_VIEW(space, app, (bytes).data, (bytes).size, NULL, 0)

static inline struct vkw_bytes key_view(const struct key *key)
{
    return VKW_VIEW(*key);
}

#define NO_VALUE VKW_BYTES("", 0)

#endif
