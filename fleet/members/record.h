/* Members' records in storage. A record describes the last invite that was issued under its name,
 * and holds the earlier ones. */
#ifndef VKW_FLEET_MEMBERS_RECORD_H
#define VKW_FLEET_MEMBERS_RECORD_H

#include "fleet/members/members.h"

#define MEMBER_RECORD_MAX VKW_MIB

/* Starts as {0}. */
struct member_record {
    struct vkw_arena arena;
    struct vkw_path key;
    struct storage_version version;
    Vkw__Member *member; /* NULL if there is none, or it is damaged */
    bool damaged;
};

void member_record_finish(struct member_record *record);
struct vkw_path member_record_key(struct member_id id);
/* VKW_CORRUPT unless it is a whole record of that member. */
enum vkw_code member_record_parse(struct vkw_bytes bytes, const char *key, struct vkw_arena *arena,
                                  Vkw__Member **member, struct vkw_error *err);
/* A missing or damaged record is no failure. */
enum vkw_code member_record_load(const struct fleet *fleet, const char *key,
                                 struct member_record *record, struct vkw_error *err);
/* Fails if another writer came since it was loaded. */
enum vkw_code member_record_store(const struct fleet *fleet, const struct member_record *record,
                                  struct vkw_error *err);

/* Visits every record, revoked and damaged ones too. It lasts for the visit. */
typedef enum vkw_code member_visit(void *context, const struct member_record *record,
                                   struct vkw_error *err);
enum vkw_code members_each(const struct fleet *fleet, member_visit *visit, void *context,
                           struct vkw_error *err);

/* A member's invites, oldest first, for `at` up to and including `n_earlier`. */
static inline Vkw__Member *member_issue(const Vkw__Member *member, size_t at)
{
    return at < member->n_earlier ? member->earlier[at] : (Vkw__Member *)member;
}

/* A revocation counts from when the head has it, whatever the record says. */
bool member_is_revoked(const Vkw__Head *head, const Vkw__Member *issue);
bool member_has_expired(const Vkw__Member *issue);

/* The builders in good standing, by their records. */
struct builder_list {
    struct vkw_arena arena;
    Vkw__Head__Builders keys;
    Vkw__Root granted;       /* only its grants */
    struct vkw_map recorded; /* the set of all builders' keys, revoked ones too */
    struct vkw_buffer names; /* each after a space */
};

/* `list` starts as {0}. */
enum vkw_code builder_list_load(struct builder_list *list, const struct fleet *fleet,
                                const Vkw__Head *head, struct vkw_error *err);
void builder_list_finish(struct builder_list *list);

#endif
