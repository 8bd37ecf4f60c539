/* vkwarm doctor. These are the checks of the installation, and of the daemon's own driver. */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "client/cli/doctor.h"

#define MANIFEST "vulkan/implicit_layer.d/vkwarm.json"
#define ROOM_WANTED (512 * VKW_MIB)

void doctor_report(struct doctor *doctor, const char *name, enum check_level level,
                   const char *found, const char *remedy)
{
    static const char *const words[] = {"ok", "warning", "failed"};
    if (level == BROKEN)
        doctor->cli->status = CLI_FAILED;
    json_object *item = vkw_json_item(doctor->checks);
    vkw_json_text(item, "name", name);
    vkw_json_text(item, "result", words[level]);
    vkw_json_text(item, "found", found);
    vkw_json_text(item, "remedy", remedy);
    if (doctor->cli->json)
        return;
    printf("%-8s %-12s %s\n", words[level], name, CLI_TEXT(found));
    if (*remedy)
        printf("%-21s %s\n", "", CLI_TEXT(remedy));
}

static struct vkw_path version_text(uint32_t version)
{
    return vkw_path("%u.%u.%u", version >> 22, version >> 12 & 0x3ff, version & 0xfff);
}

/* Asking for the version loads no driver. */
static void check_loader(struct doctor *doctor)
{
    void *loader = dlopen("libvulkan.so.1", RTLD_NOW);
    if (!loader) {
        doctor_report(doctor, "loader", BROKEN, dlerror(),
                      "Install the Vulkan loader (libvulkan1).");
        return;
    }
    int (*enumerate)(uint32_t *);
    *(void **)&enumerate = dlsym(loader, "vkEnumerateInstanceVersion");
    uint32_t version;
    if (enumerate && enumerate(&version) == 0)
        doctor_report(doctor, "loader", FINE, SAY("Vulkan %s", version_text(version).text), "");
    else
        doctor_report(doctor, "loader", BROKEN, "Vulkan 1.0",
                      "Update the Vulkan loader (libvulkan1).");
    dlclose(loader);
}

static bool find_manifest_in(const char *folders, struct vkw_path *manifest)
{
    for (size_t length; *folders; folders += length + (folders[length] == ':')) {
        length = strcspn(folders, ":");
        *manifest = vkw_path("%.*s/" MANIFEST, (int)length, folders);
        if (length && access(manifest->text, R_OK) == 0)
            return true;
    }
    return false;
}

/* The loader's own search, on Linux. */
static bool find_manifest(struct vkw_path *manifest)
{
    static const char *const places[][2] = {
        {"XDG_CONFIG_HOME", ".config"},
        {"XDG_CONFIG_DIRS", "/etc/xdg"},
        {NULL, "/etc"},
        {"XDG_DATA_HOME", ".local/share"},
        {"XDG_DATA_DIRS", "/usr/local/share:/usr/share"},
    };
    const char *home = getenv("HOME");
    for (size_t i = 0; i < VKW_COUNT(places); i++) {
        const char *given = places[i][0] ? getenv(places[i][0]) : NULL;
        struct vkw_path usual = vkw_path("%s/%s", home ? home : "", places[i][1]);
        const char *otherwise = places[i][1][0] == '/' ? places[i][1] : usual.text;
        if (find_manifest_in(given && *given ? given : otherwise, manifest))
            return true;
    }
    return false;
}

static bool has_library(const char *manifest)
{
    json_object *root = json_object_from_file(manifest);
    const char *library = json_object_get_string(
        json_object_object_get(json_object_object_get(root, "layer"), "library_path"));
    bool present =
        library &&
        access(*library == '/' ? library : SAY("%s/%s", vkw_path_parent(manifest).text, library),
               R_OK) == 0;
    json_object_put(root);
    return present;
}

static void check_layer(struct doctor *doctor)
{
    struct vkw_path manifest;
    struct vkw_path own = vkw_path("%s/share", vkw_path_parent(vkw_path_of_program().text).text);
    bool listed = find_manifest(&manifest);
    if (!listed && !find_manifest_in(own.text, &manifest))
        doctor_report(doctor, "layer", BROKEN, "there is no " MANIFEST, "Install vkwarm again.");
    else if (!has_library(manifest.text))
        doctor_report(doctor, "layer", BROKEN,
                      SAY("%s names no library that exists", manifest.text),
                      "Remove that file, or install vkwarm again.");
    else if (getenv("VKWARM_DISABLE"))
        doctor_report(doctor, "layer", WARNING, "VKWARM_DISABLE switches it off",
                      "Unset VKWARM_DISABLE.");
    else if (!listed)
        doctor_report(
            doctor, "layer", WARNING, "`vkwarm run` finds it, but VKWARM=1 alone does not",
            SAY("Add %s to XDG_DATA_DIRS, or install to /usr/local or ~/.local.", own.text));
    else
        doctor_report(doctor, "layer", FINE, manifest.text, "");
}

/* The last number counts revisions of the specification, across its versions. */
static void check_headers(struct doctor *doctor, const Vkw__Device *device)
{
    uint32_t driver = device->api_version, built = device->headers_version;
    if (!built) /* an older daemon */
        return;
    if (driver > built || (driver & 0xfff) > (built & 0xfff))
        doctor_report(
            doctor, "headers", WARNING,
            SAY("the driver has Vulkan %s, and vkwarm was built with the headers of %s",
                version_text(driver).text, version_text(built).text),
            "Pipelines that use newer extensions are not cached. Update vkwarm, or build it "
            "with newer Vulkan headers.");
    else
        doctor_report(doctor, "headers", FINE,
                      SAY("Vulkan %s, and the driver has %s", version_text(built).text,
                          version_text(driver).text),
                      "");
}

/* The probe that found the driver ran without a sandbox. */
static void check_sandbox(struct doctor *doctor, const Vkw__Status *status, const Vkw__Trial *trial)
{
    const char *calls = trial->refused_calls;
    if (!*trial->worker_problem)
        doctor_report(
            doctor, "sandbox", FINE,
            SAY("%s%s%s", status->sandbox, *calls ? "; the driver does without " : "", calls), "");
    else if (*calls)
        doctor_report(doctor, "sandbox", BROKEN,
                      SAY("%s; the sandbox refused %s", trial->worker_problem, calls),
                      "Set `sandbox = files` in vkwarmd.conf, and report these system calls.");
    else
        doctor_report(doctor, "sandbox", BROKEN, trial->worker_problem,
                      "If the driver needs a file, name it with `sandbox-allow` in vkwarmd.conf. "
                      "`sandbox = off` tells whether the sandbox is the cause.");
}

static void check_driver(struct doctor *doctor, const Vkw__Status *status)
{
    const Vkw__Target *target = status->n_devices ? status->devices[0]->target : NULL;
    if (!target) {
        doctor_report(
            doctor, "driver", status->compiles ? BROKEN : WARNING,
            *status->driver_problem ? status->driver_problem : "the daemon sees no device",
            "Install the GPU's Vulkan driver, and put the daemon's user in the group \"render\".");
        return;
    }
    struct vkw_path name = vkw_path("%s, %s", target->device_name, target->driver_info);
    Vkw__Trial untried = VKW__TRIAL__INIT, *trial = &untried;
    Vkw__Reply *reply;
    struct vkw_error err;
    /* A daemon that does not give the version of its headers knows no trial either. */
    bool tries = status->devices[0]->caches && status->devices[0]->headers_version;
    if (tries && cli_call(doctor->cli, CLI_REQUEST(TRY_WORKER, try_worker, CLI_EMPTY),
                          VKW__REPLY__BODY_TRIAL, &reply, &err))
        untried.worker_problem = err.message;
    else if (tries)
        trial = reply->trial;
    if (*trial->cache_problem)
        doctor_report(doctor, "driver", BROKEN, SAY("%s: %s", name.text, trial->cache_problem),
                      "A newer driver may load its blobs.");
    else if (status->devices[0]->caches)
        doctor_report(doctor, "driver", FINE, name.text, "");
    else
        doctor_report(doctor, "driver", BROKEN,
                      SAY("%s: its pipeline cache keeps nothing", name.text),
                      "vkwarm cannot help this driver. If there is a GPU, install its driver.");
    if (target->algorithm.len)
        doctor_report(doctor, "identifiers", FINE, vkw_hex(VKW_FIELD(target->algorithm)).text, "");
    else
        doctor_report(doctor, "identifiers", WARNING,
                      "no VK_EXT_shader_module_identifier, so programs must bring their SPIR-V",
                      "A newer driver may have it.");
    check_headers(doctor, status->devices[0]);
    if (tries)
        check_sandbox(doctor, status, trial);
}

static void check_disk(struct doctor *doctor, const Vkw__Status *status)
{
    static const char remedy[] = "Make room, or see `vkwarm apps` and `vkwarm purge`.";
    struct statvfs disk;
    bool local = !doctor->cli->client.channel.transport && statvfs(status->state_dir, &disk) == 0;
    uint64_t room = local ? (uint64_t)disk.f_bavail * disk.f_frsize : UINT64_MAX;
    if (*status->disk_problem)
        doctor_report(doctor, "disk", BROKEN, status->disk_problem, remedy);
    else if (room < ROOM_WANTED)
        doctor_report(doctor, "disk", WARNING,
                      SAY("only %s is free in %s", vkw_text_size(room).text, status->state_dir),
                      remedy);
    else
        doctor_report(
            doctor, "disk", FINE,
            SAY("%s used in %s", vkw_text_size(status->disk_bytes).text, status->state_dir), "");
}

static void check_daemon(struct doctor *doctor)
{
    Vkw__Reply *reply;
    struct vkw_error err;
    enum vkw_code code = cli_call(doctor->cli, CLI_REQUEST(STATUS, status, CLI_EMPTY),
                                  VKW__REPLY__BODY_STATUS, &reply, &err);
    if (code) {
        doctor_report(
            doctor, "socket", BROKEN, err.message,
            code == VKW_UNAVAILABLE
                ? "Run `systemctl --user enable --now vkwarmd.socket`, or start vkwarmd."
                : "Check VKWARM_SOCKET and VKWARM_CREDENTIAL, and read the daemon's log.");
        return;
    }
    VKW_AUTO(vkw_arena) kept;
    cli_keep_reply(doctor->cli, &kept);
    const Vkw__Status *status = reply->status;
    bool same = strcmp(status->release, VKW_VERSION) == 0;
    doctor_report(
        doctor, "socket", same ? FINE : WARNING, SAY("vkwarmd %s answers", status->release),
        same ? "" : "This is vkwarm " VKW_VERSION ". After an update, restart the daemon.");
    check_driver(doctor, status);
    doctor_check_caller(doctor, status);
    doctor_check_apps(doctor, status);
    check_disk(doctor, status);
    if (*status->fleet_problem)
        doctor_report(
            doctor, "fleet", BROKEN, status->fleet_problem,
            "Try `vkwarm sync`. If the fleet refuses this machine, join with a new invite.");
    else
        doctor_report(doctor, "fleet", FINE, *status->fleet ? status->fleet : "not joined", "");
}

static enum vkw_code examine(struct cli *cli, struct vkw_error *err)
{
    json_object *out = json_object_new_object();
    if (!out)
        return vkw_fail_memory(err);
    struct doctor doctor = {cli, vkw_json_array(out, "checks")};
    check_loader(&doctor);
    check_layer(&doctor);
    check_daemon(&doctor);
    vkw_json_bool(out, "ok", cli->status == CLI_DONE);
    if (cli->json)
        vkw_json_print(out);
    else
        json_object_put(out);
    return VKW_OK;
}

const struct cli_command cli_doctor_command = {
    {.name = "doctor",
     .usage = "[--app NAME]",
     .summary = "Check the installation, and say how to mend it",
     .details = "Checks the loader, layer, socket, driver, identifiers, Vulkan headers, sandbox,\n"
                "disk and fleet, and whether this command's driver and the apps' can be served.\n"
                "Exits 1 if one of them is broken; a warning does not count.",
     .examples = "vkwarm doctor\nvkwarm doctor --app game",
     .takes = CLI_ASKS | CLI_APP},
    .run = examine,
};
