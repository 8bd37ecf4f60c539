#include "daemon/jobs/app_targets.h"

#include "daemon/jobs/released_packs.h"
#include "daemon/store/sightings.h"

/* A driver that the daemon cannot load stops counting when the app has run only elsewhere for this
 * long. */
#define FORGET_US (30ULL * 24 * 3600 * 1000000)

struct target_search {
    struct pool *pool;
    struct app *app;
    const struct target_choice *choice;
    struct app_targets *targets;
    struct device_list devices;
    bool runs_on[PROBED_DEVICES_MAX];
    bool device_is_chosen;
    bool tuned; /* the profiles in hand are those with options */
    struct vkw_buffer sightings;
    struct process prober;
};

static void target_search_finish(struct target_search *search)
{
    vkw_buffer_finish(&search->sightings);
    process_finish(&search->prober);
}

static bool load_profile(struct store *store, const struct vkw_hash *name, struct vkw_arena *arena,
                         struct vkw_profile *profile)
{
    VKW_AUTO(vkw_buffer) bytes = {0};
    return store_load(store, &(struct vkw_ref){VKW_KIND_PROFILE, *name}, &bytes, NULL) == VKW_OK &&
           vkw_profile_decode(VKW_VIEW(bytes), arena, profile, NULL) == VKW_OK;
}

/* `target` may be NULL, for any. */
static bool was_seen(const struct vkw_buffer *sightings, const struct vkw_hash *profile,
                     const struct vkw_hash *target)
{
    const struct sighting *all = (const void *)sightings->data;
    for (size_t i = 0; i < VKW_LENGTH(*sightings, *all); i++)
        if (vkw_hash_equal(&all[i].profile, profile) &&
            (!target || vkw_hash_equal(&all[i].target.name, target)))
            return true;
    return false;
}

/* An archive tells neither the executable nor the options, and the first release's layer not the
 * options, so those profiles may borrow them. Of a driver that cannot be probed, only the sightings
 * tell. */
static bool takes(struct device_probe *probe, const struct vkw_buffer *sightings,
                  const struct vkw_hash *target, const struct vkw_hash *name,
                  const struct vkw_profile *profile)
{
    struct vkw_target probed;
    enum reach reach = device_probe_reach(probe, target, profile);
    if (device_probe_find_cached(probe, target, &probed))
        return reach == REACH_OWN ||
               (reach == REACH_BORROWED && (profile->partial || was_seen(sightings, name, target)));
    return was_seen(sightings, name, target) ||
           (!was_seen(sightings, name, NULL) && !*profile->options);
}

bool target_takes_profile(struct pool *pool, const struct pack_set *set,
                          const struct vkw_hash *name)
{
    VKW_AUTO(vkw_arena) arena = {0};
    VKW_AUTO(vkw_buffer) sightings = {0};
    struct vkw_profile profile;
    struct vkw_target target;
    struct store *store = pool_store(pool);
    if (pack_set_base(set))
        set = pack_set_base(set);
    /* What cannot be judged is tried, and then fails with its own reason. */
    return !store_find_target(store, pack_set_target(set), &target) ||
           !load_profile(store, name, &arena, &profile) ||
           store_sightings(store, pack_set_app(set), &sightings, NULL) ||
           takes(pool_probe(pool), &sightings, &target.name, name, &profile);
}

static void add(struct target_search *search, const struct probed_device *device, bool local,
                bool seen)
{
    struct app_targets *targets = search->targets;
    struct vkw_bytes prefix = search->choice->prefix;
    if (prefix.size && !search->device_is_chosen &&
        (prefix.size > VKW_HASH_SIZE ||
         !vkw_bytes_equal(VKW_BYTES(&device->target.name, prefix.size), prefix)))
        return;
    for (size_t i = 0; i < targets->count; i++)
        if (vkw_hash_equal(&targets->items[i].device.target.name, &device->target.name))
            return;
    if (targets->count < APP_TARGETS_MAX)
        targets->items[targets->count++] =
            (struct app_target){*device, .local = local, .seen = seen};
}

static bool find_local(struct target_search *search, const struct vkw_hash *name,
                       struct probed_device *device)
{
    return device_probe_find(pool_probe(search->pool), VKW_BYTES(name, sizeof *name), device,
                             NULL) == VKW_OK;
}

static void add_foreign(struct target_search *search, const struct vkw_target *target)
{
    bool software = target->driver_id == VK_DRIVER_ID_MESA_LLVMPIPE ||
                    target->driver_id == VK_DRIVER_ID_GOOGLE_SWIFTSHADER;
    add(search, &(struct probed_device){*target, !software}, false, true);
}

/* The index of the daemon's device that a target is on, preferably with its driver. */
static size_t device_of(const struct target_search *search, const struct vkw_target *target)
{
    size_t best = 0;
    int best_score = 0;
    for (size_t i = 0; i < search->devices.count; i++) {
        const struct vkw_target *own = &search->devices.devices[i].target;
        int score = !vkw_target_same_device(own, target)
                        ? 0
                        : 1 + (own->driver_id == target->driver_id) +
                              (strcmp(own->driver_info, target->driver_info) == 0) +
                              (strcmp(own->layout, target->layout) == 0) +
                              vkw_hash_equal(&own->name, &target->name);
        if (score > best_score) {
            best = i;
            best_score = score;
        }
    }
    return best;
}

/* A game's update brings a new profile, so the old one's sighting outlasts a driver's update. */
static bool is_outdated(const struct sighting *all, size_t index)
{
    const struct vkw_target *target = &all[index].target;
    for (size_t i = 0; i < index; i++)
        if (vkw_target_same_device(&all[i].target, target) &&
            strcmp(all[i].target.driver_info, target->driver_info) != 0)
            return true;
    return all[0].time_us - all[index].time_us > FORGET_US;
}

static void add_seen(struct target_search *search)
{
    struct store *store = pool_store(search->pool);
    const struct sighting *all = (const void *)search->sightings.data;
    /* A client's workers stand where the app does, and say nothing of what the daemon's can do. */
    bool hosted = device_probe_host(pool_probe(search->pool));
    for (size_t i = 0; i < VKW_LENGTH(search->sightings, *all); i++) {
        VKW_AUTO(vkw_arena) arena = {0};
        struct vkw_profile profile;
        struct device_list now = search->devices;
        if (load_profile(store, &all[i].profile, &arena, &profile))
            device_probe_list_with(pool_probe(search->pool), &search->prober, &profile, &now);
        struct probed_device device;
        bool local = find_local(search, &all[i].target.name, &device);
        if (local && !all[i].local && !hosted)
            store_set_sighting_local(store, search->app, &all[i], NULL);
        if (is_outdated(all, i))
            continue;
        if (!local && !all[i].local && !hosted) {
            if (!search->device_is_chosen)
                add_foreign(search, &all[i].target);
            continue;
        }
        size_t index = device_of(search, &all[i].target);
        if (index >= now.count || (search->device_is_chosen && !search->runs_on[index]))
            continue;
        search->runs_on[index] = true;
        /* Otherwise the daemon's driver has been updated, and the app's with it. */
        add(search, local ? &device : &now.devices[index], true, local);
    }
}

static bool is_taken_on(struct target_search *search, size_t index, const struct vkw_hash *name,
                        const struct vkw_profile *profile)
{
    for (size_t i = 0; i < search->targets->count; i++) {
        const struct app_target *item = &search->targets->items[i];
        if (item->local && device_of(search, &item->device.target) == index &&
            takes(pool_probe(search->pool), &search->sightings, &item->device.target.name, name,
                  profile))
            return true;
    }
    return false;
}

static enum vkw_code add_expected(void *context, const struct vkw_hash *name, struct vkw_error *err)
{
    (void)err;
    struct target_search *search = context;
    struct device_probe *probe = pool_probe(search->pool);
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_profile profile;
    if (!load_profile(pool_store(search->pool), name, &arena, &profile) ||
        search->tuned != (*profile.options != '\0'))
        return VKW_OK;
    /* Once the app has run here, other players' options are known not to be this one's. */
    if (search->sightings.size && !search->device_is_chosen &&
        (*profile.options || was_seen(&search->sightings, name, NULL)))
        return VKW_OK;
    struct device_list list;
    device_probe_list_with(probe, &search->prober, &profile, &list);
    for (size_t i = 0; i < VKW_MIN(list.count, search->devices.count); i++) {
        const struct probed_device *own = &search->devices.devices[i];
        bool for_builder = search->choice->for_builder;
        if (!search->runs_on[i] || (!for_builder && is_taken_on(search, i, name, &profile)))
            continue;
        bool on_own = takes(probe, &search->sightings, &own->target.name, name, &profile);
        if (on_own)
            add(search, own, true, false);
        if (!on_own || for_builder)
            add(search, &list.devices[i], true, false);
    }
    return VKW_OK;
}

static enum vkw_code learn_launch(void *context, const struct vkw_hash *name, struct vkw_error *err)
{
    (void)err;
    struct target_search *search = context;
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_profile profile;
    struct device_list list;
    if (load_profile(pool_store(search->pool), name, &arena, &profile))
        device_probe_list_with(pool_probe(search->pool), &search->prober, &profile, &list);
    return VKW_OK;
}

static enum vkw_code add_exact(struct target_search *search, struct vkw_error *err)
{
    const struct vkw_target *target = search->choice->exact;
    struct probed_device device;
    if (!find_local(search, &target->name, &device))
        VKW_TRY(store_each_object(pool_store(search->pool), search->app, VKW_KIND_PROFILE,
                                  learn_launch, search, err));
    if (find_local(search, &target->name, &device))
        add(search, &device, true, true);
    else
        add_foreign(search, target);
    return VKW_OK;
}

static enum vkw_code add_all(struct target_search *search, struct vkw_error *err)
{
    struct store *store = pool_store(search->pool);
    struct vkw_bytes prefix = search->choice->prefix;
    for (size_t i = 0; i < search->devices.count; i++) {
        const struct probed_device *device = &search->devices.devices[i];
        bool chosen = prefix.size && prefix.size <= VKW_HASH_SIZE && !search->device_is_chosen &&
                      vkw_bytes_equal(VKW_BYTES(&device->target.name, prefix.size), prefix);
        search->device_is_chosen |= chosen;
        search->runs_on[i] = chosen;
    }
    if (!search->choice->for_builder) {
        VKW_TRY(store_sightings(store, search->app, &search->sightings, err));
        add_seen(search);
    }
    search->runs_on[0] |= !search->sightings.size && !search->device_is_chosen;
    /* Plain profiles first, so that no number of tuned ones can crowd them out. */
    for (int tuned = 0; tuned < 2; tuned++) {
        search->tuned = tuned;
        VKW_TRY(store_each_object(store, search->app, VKW_KIND_PROFILE, add_expected, search, err));
    }
    if (search->targets->count)
        return VKW_OK;
    struct probed_device device;
    VKW_TRY(device_probe_find(pool_probe(search->pool), prefix, &device, err));
    add(search, &device, true, false);
    return VKW_OK;
}

enum vkw_code app_targets_list(struct pool *pool, struct app *app,
                               const struct target_choice *choice, struct app_targets *targets,
                               struct vkw_error *err)
{
    VKW_AUTO(target_search) search = {pool, app, choice, targets, .prober = PROCESS_INIT};
    targets->count = 0;
    device_probe_list(pool_probe(pool), &search.devices);
    return choice->exact ? add_exact(&search, err) : add_all(&search, err);
}

enum vkw_code app_targets_find(struct pool *pool, struct app *app,
                               const struct target_choice *choice, struct app_targets *targets,
                               struct vkw_error *err)
{
    VKW_TRY(app_targets_list(pool, app, choice, targets, err));
    for (struct app_target *item = targets->items; item < targets->items + targets->count; item++) {
        const struct vkw_target *target = &item->device.target;
        /* Reading goes on where the disk is full. */
        store_note_target(pool_store(pool), target, NULL);
        VKW_TRY(store_pack_set(pool_store(pool), app, &target->name, &item->set, err));
        item->serving = choice->serving ? choice->serving(choice->context, item->set) : item->set;
        released_packs_adopt(pool, item->set, target);
    }
    return VKW_OK;
}
