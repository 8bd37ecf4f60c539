/* Blobs that a program's driver has refused. Each is removed and compiled again, once. */
#ifndef VKW_DAEMON_STORE_REJECTIONS_H
#define VKW_DAEMON_STORE_REJECTIONS_H

#include "daemon/store/pack_set.h"

enum rejection {
    REJECTION_NONE,
    REJECTION_REPORTED, /* the blob is still there */
    REJECTION_REMOVED,  /* any blob that is there now was compiled anew */
    REJECTION_REPEATED, /* that one was refused too */
};

/* For a private pack set, all of these are about the one below it too. */

/* `since_us` is when the program connected, in Unix time: before that it cannot have held a blob.
 * Gives the state afterwards. */
enum rejection rejections_report(struct pack_set *set, const struct vkw_pipeline_key *use,
                                 uint64_t since_us);
enum rejection rejections_find(struct pack_set *set, const struct vkw_pipeline_key *use);
bool rejections_exist(struct pack_set *set);
/* Removes the blobs that are REJECTION_REPORTED. */
enum vkw_code rejections_remove_blobs(struct pack_set *set, struct vkw_error *err);
/* So that each gets another try. */
enum vkw_code rejections_forget(struct pack_set *set, struct vkw_error *err);

#endif
