/* Which apps may be sent to which fleet. An app that came from one fleet goes to no other, with all
 * that was recorded for it here, unless the user names it when joining.
 *
 * Its origins are empty files, fleet/origins/APP/FLEET, so that they outlast leaving the fleet,
 * purging the app and rebuilding the database. */
#ifndef VKW_DAEMON_SYNC_SHARING_H
#define VKW_DAEMON_SYNC_SHARING_H

#include "daemon/sync/fleet_session.h"

/* Every fleet as this machine last saw it, for their heads and their choices. Starts as {0}. */
struct sharing {
    struct fleet_session *fleets;
    size_t count;
};

/* Brings the origins up to date first, so it must succeed before anything is sent. Uses no network.
 */
enum vkw_code sharing_open(struct sharing *sharing, struct sync *sync, struct task *task,
                           struct vkw_error *err);
void sharing_finish(struct sharing *sharing);

/* Before anything of the app that is new here is stored from the session's fleet. */
enum vkw_code sharing_note_origin(const struct fleet_session *session, const struct app *app,
                                  struct vkw_error *err);

/* False if the user chose apps for this fleet, and not this one. */
bool sharing_is_chosen(const struct fleet_session *session, const struct app *app);
enum sharing_decision sharing_judge(const struct fleet_session *session, const struct app *app);

#endif
