/* The name is 16 bytes of a hash, a mark, and the start of the real target's name. */
#include "daemon/store/private_target.h"

#define MARK "\1private" /* the version comes first */
#define MARK_AT 16
#define REAL_AT 24
#define PART_SIZE 8

static struct vkw_hash derive(const struct vkw_hash *owner, const struct app *app,
                              struct vkw_bytes real)
{
    struct vkw_hasher hasher;
    vkw_hasher_init(&hasher);
    vkw_hasher_add(&hasher, MARK, PART_SIZE);
    vkw_hasher_add(&hasher, owner, sizeof *owner);
    vkw_hasher_add(&hasher, &app->id, sizeof app->id);
    vkw_hasher_add(&hasher, real.data, real.size);
    return vkw_hasher_end(&hasher);
}

struct vkw_hash private_target_name(const struct vkw_hash *real, const struct vkw_hash *owner,
                                    const struct app *app)
{
    struct vkw_hash name = derive(owner, app, VKW_BYTES(real, sizeof *real));
    memcpy(name.bytes + MARK_AT, MARK, PART_SIZE);
    memcpy(name.bytes + REAL_AT, real, PART_SIZE);
    return name;
}

void private_target_make(struct vkw_target *target, const struct vkw_hash *owner,
                         const struct app *app)
{
    target->name = private_target_name(&target->name, owner, app);
    struct vkw_hash algorithm = derive(owner, app, VKW_BYTES(target->algorithm, VKW_UUID_SIZE));
    memcpy(target->algorithm, &algorithm, VKW_UUID_SIZE);
}

bool private_target_is(const struct vkw_hash *name)
{
    return memcmp(name->bytes + MARK_AT, MARK, PART_SIZE) == 0;
}

bool private_target_stands_for(const struct vkw_hash *name, const struct vkw_hash *real)
{
    return private_target_is(name) ? memcmp(name->bytes + REAL_AT, real, PART_SIZE) == 0
                                   : vkw_hash_equal(name, real);
}
