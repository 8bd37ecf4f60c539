/* The file that lets a machine join a fleet: one JSON object, and a secret unless it is public. */
#ifndef VKW_FLEET_INVITE_H
#define VKW_FLEET_INVITE_H

#include "lib/fleet/metadata.h"

#define VKW_INVITE_MAX VKW_MIB
#define VKW_INVITE_APPS_MAX 256
/* An invite names the builders that were revoked last. */
#define VKW_INVITE_REVOKED_MAX 4096
#define VKW_TOKEN_MAX 128

/* Each role may do all that the one before it may. The values are stored. */
enum vkw_role {
    VKW_ROLE_READER = 1,
    VKW_ROLE_REPORTER = 2,
    VKW_ROLE_BUILDER = 3,
};

const char *vkw_role_name(enum vkw_role role);
bool vkw_role_parse(const char *text, enum vkw_role *role);

/* Starts as {0}. A parsed invite keeps its text and lists in `arena`. */
struct vkw_invite {
    struct vkw_arena arena;
    const char *url;
    const char *name;
    enum vkw_role role;
    const char **apps; /* none means all */
    size_t app_count;
    bool is_public;     /* a reader of the published apps, who sends nothing */
    const char *token;  /* NULL if it is public */
    const char *mirror; /* where to read unless `join` names another; NULL for the server */
    uint64_t expires;   /* Unix seconds; 0 for never */
    const char *ca;     /* PEM; empty to trust the system's authorities */
    struct vkw_fleet_keys keys;
    struct vkw_key signing_key; /* a builder's */
    /* The fleet as it was, by which a new member can tell a stale mirror. */
    uint64_t epoch;
    uint64_t sequence;
    struct vkw_hash *revoked;
    size_t revoked_count;
};

void vkw_invite_finish(struct vkw_invite *invite);
/* Its messages never quote the file. */
enum vkw_code vkw_invite_parse(struct vkw_bytes text, struct vkw_invite *invite,
                               struct vkw_error *err);
enum vkw_code vkw_invite_write(const struct vkw_invite *invite, struct vkw_buffer *out,
                               struct vkw_error *err);
bool vkw_invite_covers(const struct vkw_invite *invite, const char *app);

#endif
