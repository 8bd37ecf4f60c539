#include "fleet/init.h"

#include <unistd.h>

#include "fleet/catalog/catalog.h"
#include "fleet/catalog/keys.h"

static enum vkw_code make_keys(struct fleet *fleet, struct vkw_error *err)
{
    struct vkw_key authority, head_key;
    VKW_TRY(vkw_key_generate(&authority, err));
    VKW_TRY(vkw_key_generate(&head_key, err));
    VKW_TRY(vkw_random(&fleet->token_key, sizeof fleet->token_key, err));
    fleet->authority = authority.public;
    VKW_TRY(vkw_folder_make(fleet_path(fleet, "keys").text, 0700, err));
    VKW_TRY(vkw_secret_write(fleet_path(fleet, AUTHORITY_KEY).text, &authority.seed, err));
    VKW_TRY(vkw_secret_write(fleet_path(fleet, HEAD_KEY).text, &head_key.seed, err));
    VKW_TRY(vkw_secret_write(fleet_path(fleet, TOKEN_KEY).text, &fleet->token_key, err));
    struct vkw_path line = vkw_path("%s\n", vkw_hash_hex(&authority.public).text);
    return vkw_file_write(fleet_path(fleet, "keys/authority.pub").text, vkw_bytes_of(line.text),
                          0644, err);
}

static enum vkw_code make_certificates(struct fleet *fleet, struct vkw_error *err)
{
    fleet->settings.ca = OWN_CA;
    VKW_TRY(fleet_make_ca(fleet, err));
    return fleet_renew_certificate(fleet, FLEET_CERTIFICATE_DAYS, err);
}

/* Links are kept, since tools that renew certificates move them. */
static const char *absolute(struct fleet *fleet, const char *path)
{
    struct vkw_path here;
    struct vkw_path whole =
        vkw_path_under(getcwd(here.text, sizeof here.text) ? here.text : ".", path);
    return vkw_arena_string(&fleet->reader.arena, vkw_bytes_of(whole.text));
}

static enum vkw_code adopt_certificate(struct fleet *fleet, const struct fleet_options *options,
                                       struct vkw_error *err)
{
    fleet->settings.certificate = absolute(fleet, options->certificate);
    fleet->settings.key = absolute(fleet, options->key);
    const char *ca_path = absolute(fleet, options->ca ? options->ca : options->certificate);
    if (fleet->reader.arena.failed)
        return vkw_fail_memory(err);
    struct vkw_certificate_facts facts;
    VKW_TRY(fleet_inspect_certificate(fleet, &facts, err));
    if (!facts.names_host)
        return vkw_fail(err, VKW_INVALID, "%s is not a certificate for %s", options->certificate,
                        fleet->url.host);
    if (facts.seconds_left <= 0)
        return vkw_fail(err, VKW_INVALID, "%s has expired", options->certificate);
    if (options->ca || facts.self_signed)
        fleet->settings.ca = ca_path;
    VKW_AUTO(vkw_buffer) ca = {0};
    VKW_AUTO(vkw_buffer) chain = {0};
    VKW_TRY(fleet_read_ca(fleet, &ca, err));
    VKW_TRY(vkw_file_read(options->certificate, VKW_PEM_MAX, &chain, err));
    if (!options->ca)
        return VKW_OK;
    return vkw_wrap(err, vkw_certificate_verify(VKW_VIEW(chain), VKW_VIEW(ca), err),
                    "%s did not issue %s, so members would refuse the server", options->ca,
                    options->certificate);
}

static enum vkw_code write_settings(const struct fleet *fleet, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) text = {0};
    vkw_buffer_printf(&text,
                      "# Read by vkwarm-fleet at its start. Paths are relative to this folder.\n\n"
                      "# Where members reach the fleet. Invites carry it.\n"
                      "url = %s\n\n"
                      "# HOST:PORT to listen on. By default the URL's port, on loopback if the\n"
                      "# URL names loopback and otherwise on every address.\n"
                      "#listen = 127.0.0.1:8443\n\n"
                      "# The server's certificate chain and key, in PEM format.\n",
                      fleet->url.text);
    vkw_settings_write_line(&text, "certificate", fleet->settings.certificate);
    vkw_settings_write_line(&text, "key", fleet->settings.key);
    vkw_buffer_printf(&text,
                      "\n# What new invites tell members to trust. Empty for the system's list.\n");
    vkw_settings_write_line(&text, "ca", fleet->settings.ca);
    vkw_buffer_printf(
        &text, "\n# Where recipes, blobs and members are kept. \"vkwarm-fleet migrate\" moves\n"
               "# them into a bucket.\n"
               "#storage = storage\n\n"
               "# The most that storage may take, in all and for one app, such as 500G.\n"
               "#disk_budget = 0\n"
               "#app_budget = 0\n\n"
               "# Unused objects are deleted between once and twice this long after.\n"
               "#collect_seconds = 21600\n\n"
               "# The one member who may see the dashboard and the metrics. By default any\n"
               "# whose invite covers every app.\n"
               "#monitor = operator\n\n"
               "# How long a silent builder keeps its share of the work.\n"
               "#lease_seconds = 60\n");
    if (text.failed)
        return vkw_fail_memory(err);
    return vkw_file_write(fleet_path(fleet, SETTINGS_FILE).text, VKW_VIEW(text), 0600, err);
}

static enum vkw_code populate(struct fleet *fleet, const struct fleet_options *options,
                              struct vkw_error *err)
{
    VKW_TRY(options->certificate ? adopt_certificate(fleet, options, err)
                                 : make_certificates(fleet, err));
    VKW_TRY(make_keys(fleet, err));
    VKW_TRY(storage_files_create(fleet->folder.text, fleet_path(fleet, "storage").text,
                                 &fleet->storage, err));
    VKW_TRY(catalog_create(fleet, err));
    return write_settings(fleet, err);
}

static enum vkw_code refuse_child(void *context, const char *folder, const char *name,
                                  struct vkw_error *err)
{
    (void)context;
    if (strcmp(name, "lost+found") == 0)
        return VKW_OK;
    return vkw_fail(err, VKW_CONFLICT, "%s is not empty; a new fleet needs a folder of its own",
                    folder);
}

enum vkw_code fleet_init(const char *folder, const struct fleet_options *options,
                         struct vkw_error *err)
{
    VKW_AUTO(fleet) fleet = {0};
    VKW_TRY(fleet_begin(&fleet, folder, err));
    VKW_TRY(fleet_parse_url(options->url, &fleet.url, err));
    bool existed = access(folder, F_OK) == 0;
    VKW_TRY(vkw_folder_make(vkw_path_parent(folder).text, 0755, err));
    VKW_TRY(vkw_folder_make(folder, 0700, err));
    VKW_TRY(vkw_folder_each(folder, refuse_child, NULL, err));
    enum vkw_code code = populate(&fleet, options, err);
    static const char *const made[] = {"keys", "tls", "storage"};
    for (size_t i = 0; code != VKW_OK && i < VKW_COUNT(made); i++)
        vkw_folder_remove(fleet_path(&fleet, made[i]).text, NULL);
    if (code != VKW_OK && !existed)
        rmdir(folder);
    return code;
}
