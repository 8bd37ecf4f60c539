/* The keys that sign heads and grants, in keys/. They are read when they are needed, so a running
 * server follows a rotation. A new key waits as NAME.new until a head names it. */
#ifndef VKW_FLEET_CATALOG_KEYS_H
#define VKW_FLEET_CATALOG_KEYS_H

#include "fleet/config/fleet.h"
#include "lib/fleet/root.h"

#define HEAD_KEY "keys/head.key"
#define AUTHORITY_KEY "keys/authority.key"
#define TOKEN_KEY "keys/token.key"

/* The key whose public half is `wanted`, or with zeros whichever the file holds. */
enum vkw_code keys_read(const struct fleet *fleet, const char *name, const struct vkw_hash *wanted,
                        struct vkw_key *key, struct vkw_error *err);
/* Makes a key that waits. */
enum vkw_code keys_prepare(const struct fleet *fleet, const char *name, struct vkw_key *key,
                           struct vkw_error *err);
/* If the key that waits is `wanted`, it replaces the old one. */
enum vkw_code keys_settle(const struct fleet *fleet, const char *name,
                          const struct vkw_hash *wanted, struct vkw_error *err);

/* The roots and the highest epoch are kept in keys/ too, where they outlive a restore of the
 * storage. `record` is an empty head if there is none. */
enum vkw_code keys_recall(const struct fleet *fleet, struct vkw_arena *arena, Vkw__Head **record,
                          struct vkw_error *err);
enum vkw_code keys_remember(const struct fleet *fleet, const Vkw__Head *head,
                            struct vkw_error *err);

#endif
