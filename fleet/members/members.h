/* Who belongs to a fleet. A member's token carries its ID and role under the fleet's MAC; its
 * record in storage says whether the token still holds, and for which apps. */
#ifndef VKW_FLEET_MEMBERS_MEMBERS_H
#define VKW_FLEET_MEMBERS_MEMBERS_H

#include "fleet/config/fleet.h"
#include "lib/fleet/invite.h"

/* The start of the hash of a member's name. */
struct member_id {
    uint8_t bytes[16];
};

struct token {
    struct member_id id;
    uint8_t serial[8];
    uint8_t role;
    uint8_t mac[16];
};

struct invitation {
    const char *name;
    enum vkw_role role;
    const char **apps; /* none means all */
    size_t app_count;
    const char *path; /* where the invite goes; "-" is stdout */
    bool is_public;
    const char *mirror; /* may be NULL */
    uint64_t expires;   /* Unix seconds; 0 for never */
    bool again;         /* a further invite of a member, with its role and apps */
};

/* A name can be invited again once it is revoked, or with `again`, which sets the invitation's
 * role if that is 0. Each invite has secrets of its own. */
enum vkw_code members_invite(const struct fleet *fleet, struct invitation *wanted,
                             struct vkw_error *err);

/* Checks an Authorization header, which may be NULL, without reading storage. It takes a bearer
 * token, or the token as the password of Basic authentication. */
enum vkw_code members_check_token(const struct fleet *fleet, const char *authorization,
                                  struct token *token, struct vkw_error *err);
/* Appends the record that a token names. VKW_DENIED if it has none. */
enum vkw_code members_read(const struct fleet *fleet, const struct token *token,
                           struct vkw_buffer *record, struct vkw_error *err);
/* VKW_DENIED unless the record is the token's and is in good standing. `member` is that one invite.
 */
enum vkw_code members_admit(const Vkw__Head *head, struct vkw_bytes record,
                            const struct token *token, struct vkw_arena *arena,
                            Vkw__Member **member, struct vkw_error *err);

/* Whether a member may use an app. If so, `grant` may be set to a builder's grant for it. */
bool member_covers(const Vkw__Member *member, const struct vkw_hash *app,
                   ProtobufCBinaryData *grant);
struct member_id member_id_of(const char *name);
/* What stands for a member in bundles and quotas. It tells nothing of the name. */
uint64_t member_sender(const Vkw__Member *member);

#endif
