/* From bundles into packs, a builder at a time. This is the only way in for code from elsewhere: a
 * blob is written only if the head leads to its bundle, the authority granted its signer the app,
 * the signature covers it for this app and target, and its own header names the target. */
#include <stdio.h>

#include "daemon/store/rejections.h"
#include "daemon/store/retired.h"
#include "daemon/store/sightings.h"
#include "daemon/sync/head_policy.h"
#include "daemon/sync/state.h"
#include "daemon/sync/withdrawn.h"
#include "lib/fleet/root.h"
#include "lib/util/clock.h"

/* A pack is installed at least this often, which bounds what a kill makes us fetch again. */
#define PACK_BYTES (256 * VKW_MIB)
#define PACK_MS 2000

/* The value of STATE_BLOB. */
struct origin {
    uint64_t signer; /* the start of its key */
    uint64_t position;
};

struct named {
    struct vkw_hash module;
    struct vkw_identifier identifier;
};

struct recipe_status {
    struct vkw_hash recipe;
    struct compile_status status;
};

struct blob_pull {
    struct remote_app *remote;
    struct app *app;
    const struct vkw_target *target;
    struct pack_set *set;
    const Vkw__BundleList *list;
    struct vkw_hash source; /* tells the target's lists apart */
    bool has_rejections;
    struct retired retired;
    bool same_algorithm;
    struct vkw_map lost; /* origins of blobs that are here no more */
    struct bundle_download job;

    /* For the builder at hand. */
    struct vkw_signing_context signing;
    struct state_key cursor;
    uint64_t position; /* of the cursor, once the pack is installed */
    struct origin origin;

    /* What goes in with the next pack. */
    struct vkw_pack_writer *writer;
    uint64_t due;
    bool has_entries;
    const uint8_t *last_blob; /* in the bundle at hand: the one that the writer has last */
    struct vkw_batch notes;
    struct vkw_buffer identifiers; /* struct named */
    struct vkw_buffer statuses;    /* struct recipe_status */
};

static void discard(struct blob_pull *pull)
{
    if (pull->writer)
        vkw_pack_writer_destroy(pull->writer);
    pull->writer = NULL;
    pull->has_entries = false;
    vkw_batch_finish(&pull->notes);
    vkw_buffer_finish(&pull->identifiers);
    vkw_buffer_finish(&pull->statuses);
}

static void blob_pull_finish(struct blob_pull *pull)
{
    discard(pull);
    vkw_map_finish(&pull->lost);
    retired_finish(&pull->retired);
}

static struct state_key blob_key(const struct blob_pull *pull, const struct vkw_pipeline_key *use)
{
    return state_blob_key(pull->remote->session->membership, pull->app, &pull->target->name, use);
}

static struct state_key cursor_key(const struct blob_pull *pull, const struct vkw_hash *signer)
{
    const struct vkw_hash names[] = {pull->source, *signer};
    return state_key(pull->remote->session->membership, pull->app, STATE_BLOBS, names,
                     sizeof names);
}

/* A compile status of this machine's own stays its own. */
static enum vkw_code store_status(struct blob_pull *pull, const struct recipe_status *recipe_status,
                                  struct vkw_error *err)
{
    struct store *store = pull->remote->session->store;
    const struct vkw_hash names[] = {pull->signing.signer, pull->target->name,
                                     recipe_status->recipe};
    struct compile_status known;
    if (store_find_compile_status(store, &pull->target->name, &recipe_status->recipe, &known))
        return VKW_OK;
    VKW_TRY(state_set(store,
                      state_key(pull->remote->session->membership, NULL, STATE_COMPILE_STATUS,
                                names, sizeof names),
                      NULL, 0, VKW_SURVIVE_KILL, err));
    return store_set_compile_status(store, &pull->target->name, &recipe_status->recipe,
                                    &recipe_status->status, err);
}

static enum vkw_code store_pending(struct blob_pull *pull, struct vkw_error *err)
{
    struct store *store = pull->remote->session->store;
    if (pull->identifiers.failed || pull->statuses.failed)
        return vkw_fail_memory(err);
    if (pull->has_entries)
        VKW_TRY(pack_set_install(pull->set, pull->writer, err));
    const struct named *names = (const void *)pull->identifiers.data;
    for (size_t i = 0; i < VKW_LENGTH(pull->identifiers, *names); i++)
        store_put_identifier(store, &pull->notes, pull->target->algorithm, &names[i].module,
                             &names[i].identifier, &pull->signing.signer);
    const struct recipe_status *statuses = (const void *)pull->statuses.data;
    for (size_t i = 0; i < VKW_LENGTH(pull->statuses, *statuses); i++)
        VKW_TRY(store_status(pull, &statuses[i], err));
    cursor_put(pull->remote, &pull->notes, pull->cursor, pull->position);
    return vkw_db_write(store_db(store), &pull->notes, VKW_SURVIVE_POWER_LOSS, err);
}

static enum vkw_code install(struct blob_pull *pull, struct vkw_error *err)
{
    if (!pull->writer)
        return VKW_OK;
    enum vkw_code code = trust_enter(pull->remote->session, &pull->signing.signer, err);
    if (code == VKW_OK) {
        code = store_pending(pull, err);
        trust_leave(pull->remote->session);
    }
    discard(pull);
    return code;
}

static enum vkw_code check_owner(void *target, const struct vkw_record *record,
                                 struct vkw_error *err)
{
    if (record->type == VKW_RECORD_BLOB && !vkw_target_owns(target, record->data))
        return vkw_fail(err, VKW_CORRUPT, "a builder signed a blob that is for another target");
    return VKW_OK;
}

/* A blob that the program's driver has refused is not fetched again. */
static bool is_wanted(const struct blob_pull *pull, const struct vkw_pipeline_key *use)
{
    return pack_set_has(pull->set, use) != PACK_SET_EXACT && !retired_has(&pull->retired, use) &&
           !(pull->has_rejections && rejections_find(pull->set, use));
}

static enum vkw_code take_blob(struct blob_pull *pull, const struct vkw_record *record,
                               struct vkw_error *err)
{
    struct vkw_pipeline_key use = {record->name, record->profile};
    struct vkw_variant variant;
    enum vkw_code code = store_variant(pull->remote->session->store, &use.profile, &variant, err);
    /* Its profile was passed over with the recipes. */
    if (code == VKW_NOT_FOUND || code == VKW_INVALID || code == VKW_UNSUPPORTED)
        return VKW_OK;
    VKW_TRY(code);
    state_put(&pull->notes, blob_key(pull, &use), &pull->origin, sizeof pull->origin);
    if (!is_wanted(pull, &use))
        return VKW_OK;
    pull->has_entries = true;
    if (record->data.data == pull->last_blob)
        return vkw_pack_share_blob(pull->writer, &use.recipe, variant, (uint32_t)record->number,
                                   err);
    pull->last_blob = record->data.data;
    return vkw_pack_add_blob(pull->writer, &use.recipe, variant, (uint32_t)record->number,
                             record->data, err);
}

static void take_status(struct blob_pull *pull, const struct vkw_record *record)
{
    bool crashed = record->number == VKW_COMPILE_CRASHED;
    if (!crashed && record->number != VKW_COMPILE_UNSUPPORTED)
        return;
    struct recipe_status recipe_status = {record->name};
    struct vkw_text reason;
    recipe_status.status.outcome = crashed ? VKW__OUTCOME__FAILED : VKW__OUTCOME__UNSUPPORTED;
    snprintf(reason.text, sizeof reason.text, "on a builder: %.*s", (int)record->data.size,
             (const char *)record->data.data);
    vkw_text_copy(recipe_status.status.reason, sizeof recipe_status.status.reason,
                  vkw_text_printable(reason.text).text);
    vkw_buffer_append(&pull->statuses, &recipe_status, sizeof recipe_status);
}

static enum vkw_code take_record(void *context, const struct vkw_record *record,
                                 struct vkw_error *err)
{
    struct blob_pull *pull = context;
    if (record->type == VKW_RECORD_BLOB)
        return take_blob(pull, record, err);
    if (record->type == VKW_RECORD_COMPILE_STATUS)
        take_status(pull, record);
    struct named named = {record->name};
    if (record->type != VKW_RECORD_IDENTIFIER || !pull->same_algorithm ||
        !vkw_identifier_from(&named.identifier, record->data))
        return VKW_OK;
    vkw_buffer_append(&pull->identifiers, &named, sizeof named);
    pull->has_entries = true;
    return vkw_pack_add_identifier(pull->writer, &named.module, &named.identifier, err);
}

static enum vkw_code take_bundle(void *context, const Vkw__BundleList__Entry *entry,
                                 const struct vkw_bundle *bundle, struct vkw_error *err)
{
    struct blob_pull *pull = context;
    /* It has no signature, and must not make another fleet's builder pass for one of this. */
    if (!bundle->sections.size)
        return VKW_OK;
    VKW_TRY(vkw_bundle_each(bundle, check_owner, (void *)pull->target, err));
    if (!pull->writer) {
        /* Blobs that are compressed one by one take about a third of their raw size. */
        uint64_t growth = VKW_MAX(entry->raw_size / 3 / (entry->size + 1), 1);
        uint64_t bytes = VKW_MIN((pull->job.total - pull->job.done) * growth, PACK_BYTES);
        VKW_TRY(pack_set_begin_pack(pull->set, &pull->signing.signer, bytes, &pull->writer, err));
        pull->due = vkw_deadline_in_ms(PACK_MS);
    }
    pull->origin = (struct origin){vkw_load64(&pull->signing.signer), entry->position};
    pull->last_blob = NULL;
    enum vkw_code code = vkw_bundle_each(bundle, take_record, pull, err);
    if (code != VKW_OK) {
        discard(pull);
        return code;
    }
    pull->position = VKW_MAX(pull->position, entry->position);
    bool full = vkw_pack_writer_is_full(pull->writer) ||
                vkw_pack_writer_size(pull->writer) >= PACK_BYTES || vkw_now_us() >= pull->due;
    return full ? install(pull, err) : VKW_OK;
}

static enum vkw_code note_loss(void *context, const struct vkw_pipeline_key *use, bool links,
                               struct vkw_error *err)
{
    (void)links;
    struct blob_pull *pull = context;
    struct fleet_session *session = pull->remote->session;
    struct origin origin;
    if (is_wanted(pull, use) &&
        state_get(session->store, blob_key(pull, use), &origin, sizeof origin) &&
        !vkw_map_put(&pull->lost, &origin, NULL))
        return vkw_fail_memory(err);
    return task_check(session->task, err);
}

static enum vkw_code find_losses(struct blob_pull *pull, const struct vkw_map *signers,
                                 struct vkw_error *err)
{
    pack_set_refresh(pull->set);
    bool fetched_before = false;
    VKW_MAP_EACH (bool, trusted, signers)
        fetched_before |=
            *trusted && cursor_get(pull->remote, cursor_key(pull, vkw_map_key(signers, trusted)));
    return fetched_before
               ? store_each_use(pull->remote->session->store, pull->app, note_loss, pull, err)
               : VKW_OK;
}

/* Merging joins a builder's neighbouring bundles, so a blob is now in the first at or after its old
 * position: the one whose range, from `previous`, holds it. */
static bool holds_lost(const struct blob_pull *pull, const Vkw__BundleList__Entry *entry,
                       uint64_t previous)
{
    VKW_MAP_EACH (void, slot, &pull->lost) {
        struct origin origin;
        memcpy(&origin, vkw_map_key(&pull->lost, slot), sizeof origin);
        if (origin.signer == vkw_load64(entry->signer.data) && origin.position > previous &&
            origin.position <= entry->position)
            return true;
    }
    return false;
}

/* Appends pointers to the signer's entries that are to be fetched. Returns their bytes. */
static uint64_t choose_entries(const struct blob_pull *pull, const struct vkw_hash *signer,
                               struct vkw_buffer *chosen)
{
    uint64_t position = cursor_get(pull->remote, cursor_key(pull, signer));
    uint64_t previous = 0, bytes = 0;
    for (size_t i = 0; i < pull->list->n_entries; i++) {
        const Vkw__BundleList__Entry *entry = pull->list->entries[i];
        if (!vkw_field_is(entry->signer, signer))
            continue;
        if (entry->position > position || holds_lost(pull, entry, previous)) {
            vkw_buffer_append(chosen, &pull->list->entries[i], sizeof(void *));
            bytes += entry->size;
        }
        previous = entry->position;
    }
    return bytes;
}

struct bundle_survey {
    struct blob_pull *pull;
    struct origin origin;
    struct vkw_batch notes;
    bool wanted;
};

static enum vkw_code survey_use(void *context, const struct vkw_record *record,
                                struct vkw_error *err)
{
    (void)err;
    struct bundle_survey *survey = context;
    const struct vkw_pipeline_key use = {record->name, record->profile};
    survey->wanted |= !retired_has(&survey->pull->retired, &use);
    if (record->number == VKW_COMPILE_READY)
        state_put(&survey->notes, blob_key(survey->pull, &use), &survey->origin,
                  sizeof survey->origin);
    return VKW_OK;
}

/* Takes out of `chosen` the bundles whose summaries show only retired uses. Their blobs are noted
 * as if they were lost, so that they are fetched if they are wanted again. */
static enum vkw_code leave_out_retired(struct blob_pull *pull, struct vkw_buffer *chosen,
                                       uint64_t *passed, struct vkw_error *err)
{
    const Vkw__BundleList__Entry **entries = (void *)chosen->data;
    size_t kept = 0;
    for (size_t i = 0; i < VKW_LENGTH(*chosen, void *); i++) {
        struct bundle_survey survey = {pull,
                                       {vkw_load64(entries[i]->signer.data), entries[i]->position}};
        enum vkw_code code =
            vkw_source_summary(&pull->remote->source, entries[i], survey_use, &survey, err);
        if (code == VKW_OK && !survey.wanted)
            code = vkw_db_write(store_db(pull->remote->session->store), &survey.notes,
                                VKW_SURVIVE_KILL, err);
        vkw_batch_finish(&survey.notes);
        VKW_TRY(code);
        if (survey.wanted) {
            entries[kept++] = entries[i];
        } else {
            pull->job.total -= entries[i]->size;
            *passed = entries[i]->position;
        }
    }
    chosen->size = kept * sizeof(void *);
    return VKW_OK;
}

static enum vkw_code pull_signer(struct blob_pull *pull, const struct vkw_hash *signer,
                                 struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) chosen = {0};
    choose_entries(pull, signer, &chosen);
    if (chosen.failed)
        return vkw_fail_memory(err);
    uint64_t passed = 0;
    if (pull->retired.any)
        VKW_TRY(leave_out_retired(pull, &chosen, &passed, err));
    pull->signing.signer = *signer;
    pull->cursor = cursor_key(pull, signer);
    pull->position = cursor_get(pull->remote, pull->cursor);
    pull->job.entries = (const void *)chosen.data;
    pull->job.count = VKW_LENGTH(chosen, void *);
    enum vkw_code code = bundle_download_run(pull->remote->session, &pull->job, err);
    /* What arrived whole before a failure is kept. */
    enum vkw_code installed = install(pull, code == VKW_OK ? err : NULL);
    if (code || installed || passed <= pull->position)
        return code ? code : installed;
    cursor_put(pull->remote, &pull->notes, pull->cursor, passed);
    return vkw_db_write(store_db(pull->remote->session->store), &pull->notes, VKW_SURVIVE_KILL,
                        err);
}

/* Sets `signers` to the builders whose bundles may be taken. */
static enum vkw_code find_signers(struct blob_pull *pull, struct vkw_map *signers,
                                  struct vkw_error *err)
{
    struct fleet_session *session = pull->remote->session;
    const Vkw__BundleList *list = pull->list;
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_trust trust;
    VKW_TRY(vkw_roots_follow(session->head, NULL, &arena, &trust, err));
    for (size_t i = 0; i < list->n_grants; i++) {
        struct vkw_hash signer;
        VKW_TRY(
            vkw_trust_grant(&trust, VKW_FIELD(list->grants[i]), &pull->signing.app, &signer, err));
        bool *trusted = vkw_map_put(signers, &signer, NULL);
        if (!trusted)
            return vkw_fail_memory(err);
        *trusted = !head_is_revoked(session->membership, &signer);
        if (!*trusted)
            session_warn(session,
                         "passed over the blobs of builder %.16s, which was revoked; the mirror is "
                         "stale, or a restored fleet has yet to revoke it again",
                         vkw_hash_hex(&signer).text);
    }
    for (size_t i = 0; i < list->n_entries; i++)
        if (!vkw_map_get(signers, list->entries[i]->signer.data))
            return vkw_fail(err, VKW_CORRUPT, "blobs are signed by a key that is no builder's");
    return VKW_OK;
}

static enum vkw_code pull_list(struct remote_app *remote, struct app *app,
                               const struct vkw_target *target, const struct vkw_hash *listed,
                               bool check, struct vkw_error *err)
{
    struct fleet_session *session = remote->session;
    const Vkw__Manifest__TargetBlobs *set = vkw_manifest_target_blobs(remote->manifest, listed);
    if (!set)
        return VKW_OK;
    Vkw__BundleList *list;
    VKW_TRY(
        vkw_source_list(&remote->source, set->list, VKW_LIST_BLOBS, &remote->arena, &list, err));
    struct vkw_target built_on;
    bool own = vkw_hash_equal(listed, &target->name);
    if (!own &&
        (vkw_target_parse(list->target, &built_on, NULL) || !vkw_target_loads(target, &built_on)))
        return VKW_OK;
    const struct vkw_hash names[] = {target->name, *listed};
    VKW_AUTO(blob_pull)
    pull = {remote, app, target, .list = list, .lost = VKW_SET(struct origin)};
    pull.source = own ? target->name : vkw_hash_of(VKW_BYTES(names, sizeof names));
    pull.same_algorithm =
        target->has_identifiers && vkw_bytes_equal(VKW_FIELD(list->target->algorithm),
                                                   VKW_BYTES(target->algorithm, VKW_UUID_SIZE));
    pull.signing = (struct vkw_signing_context){session->invite.keys.authority, app->id,
                                                own ? target->name : target->base};
    pull.job =
        (struct bundle_download){&remote->source, .signing = &pull.signing, .stage = "download",
                                 .visit = take_bundle, .context = &pull};
    VKW_TRY(store_note_target(session->store, target, err));
    VKW_TRY(store_pack_set(session->store, app, &target->name, &pull.set, err));
    VKW_TRY(retired_find(session->store, app, &pull.retired, err));
    pull.has_rejections = rejections_exist(pull.set);
    VKW_AUTO(vkw_map) signers = VKW_MAP(struct vkw_hash, bool);
    VKW_AUTO(vkw_buffer) scratch = {0};
    VKW_TRY(find_signers(&pull, &signers, err));
    if (check)
        VKW_TRY(find_losses(&pull, &signers, err));
    VKW_MAP_EACH (bool, trusted, &signers)
        if (*trusted)
            pull.job.total += choose_entries(&pull, vkw_map_key(&signers, trusted), &scratch);
    VKW_MAP_EACH (bool, trusted, &signers)
        if (*trusted)
            VKW_TRY(pull_signer(&pull, vkw_map_key(&signers, trusted), err));
    return VKW_OK;
}

enum vkw_code pull_blobs(struct remote_app *remote, struct app *app,
                         const struct vkw_target *target, bool check, struct vkw_error *err)
{
    VKW_TRY(withdrawn_remove(remote, app, target, err));
    /* It may be a frozen mirror's, which hides a revocation. */
    if (head_expiry(remote->session->head->expires).text[0])
        return VKW_OK;
    VKW_TRY(pull_list(remote, app, target, &target->name, check, err));
    if (*target->layout)
        VKW_TRY(pull_list(remote, app, target, &target->base, check, err));
    if (!vkw_target_is_null(target))
        return VKW_OK;
    struct vkw_hash released = vkw_target_null_name(&target->base);
    return pull_list(remote, app, target, &released, check, err);
}
