#include "fleet/home.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fleet/tree.h"
#include "lib/util/text.h"

#define SETTINGS_FILE "fleet.conf"
#define OWN_CA "tls/ca.pem"
#define OWN_CA_KEY "tls/ca.key"
#define OWN_CERTIFICATE "tls/server.pem"
#define OWN_KEY "tls/server.key"
#define CA_DAYS (30 * 365)

#define AT(member) offsetof(struct settings, member)

/* docs/fleet.md explains them. */
static const struct vkw_setting table[] = {
    {"url", SETTING_TEXT, AT(url), .initial = ""},
    {"listen", SETTING_TEXT, AT(listen), .initial = ""},
    {"certificate", SETTING_TEXT, AT(certificate), .initial = OWN_CERTIFICATE},
    {"key", SETTING_TEXT, AT(key), .initial = OWN_KEY},
    {"ca", SETTING_TEXT, AT(ca), .initial = ""},
    {"storage", SETTING_TEXT, AT(storage), .initial = "storage"},
    {"s3-endpoint", SETTING_TEXT, AT(s3_endpoint), .initial = ""},
    {"s3-region", SETTING_TEXT, AT(s3_region), .initial = ""},
    {"monitor", SETTING_TEXT, AT(monitor), .initial = ""},
    {"lease-seconds", SETTING_TIME, AT(lease_ms), .initial = "60", 1000, 12 * VKW_DAY_MS},
    {"collect-seconds", SETTING_TIME, AT(collect_ms), .initial = "6 h", 1000, 12 * VKW_DAY_MS},
    {"disk-budget", SETTING_SIZE, AT(disk_budget), .initial = "0"},
    {"app-budget", SETTING_SIZE, AT(app_budget), .initial = "0"},
};

struct vkw_path home_path(const char *folder, const char *path)
{
    return path[0] == '/' ? vkw_path("%s", path) : vkw_path("%s/%s", folder, path);
}

static struct vkw_path in_home(const struct home *home, const char *path)
{
    return home_path(home->folder.text, path);
}

enum vkw_code home_begin(struct home *home, const char *folder, struct vkw_error *err)
{
    home->folder = vkw_path("%s", folder);
    home->reader = (struct vkw_settings){table, VKW_COUNT(table), &home->settings, ", line "};
    return vkw_settings_init(&home->reader, err);
}

static enum vkw_code read_settings(struct home *home, struct vkw_error *err)
{
    struct vkw_path path = in_home(home, SETTINGS_FILE);
    enum vkw_code code = vkw_settings_read_file(&home->reader, path.text, err);
    if (code == VKW_NOT_FOUND)
        return vkw_fail(err, code, "%s is not a fleet's folder; \"vkwarm-fleet init\" makes one",
                        home->folder.text);
    VKW_TRY(code);
    return vkw_wrap(err, vkw_url_parse_server(home->settings.url, &home->url, err), "%s: url",
                    path.text);
}

static enum vkw_code read_key(const struct home *home, const char *name, struct vkw_key *key,
                              struct vkw_error *err)
{
    VKW_TRY(vkw_secret_read(in_home(home, name).text, &key->seed, err));
    return vkw_key_derive(key, err);
}

static enum vkw_code read_keys(struct home *home, struct vkw_error *err)
{
    VKW_TRY(read_key(home, "keys/head.key", &home->head_key, err));
    home->keys.head = home->head_key.public;
    VKW_TRY(vkw_secret_read(in_home(home, "keys/token.key").text, &home->token_key, err));
    struct vkw_path path = in_home(home, "keys/authority.pub");
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(vkw_file_read(path.text, 2 * VKW_HASH_SIZE + 2, &text, err));
    struct vkw_hex hex = {""};
    memcpy(hex.text, text.data, VKW_MIN(text.size, sizeof hex.text - 1));
    if (!vkw_hash_parse(hex.text, &home->keys.authority))
        return vkw_fail(err, VKW_CORRUPT, "%s does not hold a key", path.text);
    return VKW_OK;
}

enum vkw_code home_open(struct home *home, const char *folder, struct vkw_error *err)
{
    VKW_TRY(home_begin(home, folder, err));
    VKW_TRY(read_settings(home, err));
    VKW_TRY(read_keys(home, err));
    struct storage_place place = home_storage_place(home);
    return storage_create(&place, &home->storage, err);
}

struct storage_place home_storage_place(const struct home *home)
{
    const struct settings *settings = &home->settings;
    return (struct storage_place){home->folder.text, settings->storage, settings->s3_endpoint,
                                  settings->s3_region};
}

/* The last line for a setting counts, so the operator's own lines can stay as they are. */
enum vkw_code home_set_storage(const struct home *home, const struct storage_place *place,
                               struct vkw_error *err)
{
    struct vkw_path path = in_home(home, SETTINGS_FILE);
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(vkw_settings_load_text(path.text, &text, err));
    vkw_buffer_printf(&text,
                      "\n# From \"vkwarm-fleet migrate\". These replace any such lines above.\n");
    vkw_settings_write_line(&text, "storage", place->location);
    vkw_settings_write_line(&text, "s3_endpoint", place->endpoint);
    vkw_settings_write_line(&text, "s3_region", place->region);
    return text.failed ? vkw_fail_memory(err)
                       : vkw_file_write(path.text, VKW_VIEW(text), 0600, err);
}

void home_finish(struct home *home)
{
    if (home->storage)
        home->storage->destroy(home->storage);
    vkw_settings_finish(&home->reader);
    explicit_bzero(home, sizeof *home);
}

enum vkw_code home_read_authority(const struct home *home, struct vkw_key *authority,
                                  struct vkw_error *err)
{
    VKW_TRY(read_key(home, "keys/authority.key", authority, err));
    if (!vkw_hash_equal(&authority->public, &home->keys.authority))
        return vkw_fail(err, VKW_CORRUPT, "keys/authority.key is another fleet's");
    return VKW_OK;
}

static enum vkw_code read_certificates(const char *path, struct vkw_buffer *out,
                                       struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(vkw_file_read(path, VKW_PEM_MAX, &text, err));
    return vkw_wrap(err, vkw_certificate_extract(VKW_VIEW(text), out, err), "%s", path);
}

enum vkw_code home_read_ca(const struct home *home, struct vkw_buffer *out, struct vkw_error *err)
{
    const char *ca = home->settings.ca;
    return ca[0] ? read_certificates(in_home(home, ca).text, out, err) : VKW_OK;
}

static enum vkw_code inspect(const char *pem, const char *key, const char *host,
                             struct vkw_certificate_facts *facts, struct vkw_error *err)
{
    VKW_AUTO(vkw_certificate) certificate = {0};
    VKW_TRY(vkw_certificate_read(pem, key, &certificate, err));
    return vkw_wrap(err, vkw_certificate_inspect(&certificate, host, facts, err), "%s", pem);
}

enum vkw_code home_inspect_certificate(const struct home *home, struct vkw_certificate_facts *facts,
                                       struct vkw_error *err)
{
    return inspect(in_home(home, home->settings.certificate).text,
                   in_home(home, home->settings.key).text, home->url.host, facts, err);
}

enum vkw_code home_renew_certificate(const struct home *home, int days, struct vkw_error *err)
{
    if (strcmp(home->settings.certificate, OWN_CERTIFICATE) != 0)
        return vkw_fail(err, VKW_INVALID, "this fleet uses %s: renew it with its issuer",
                        home->settings.certificate);
    VKW_AUTO(vkw_certificate) ca = {0};
    VKW_AUTO(vkw_certificate) server = {0};
    VKW_TRY(
        vkw_certificate_read(in_home(home, OWN_CA).text, in_home(home, OWN_CA_KEY).text, &ca, err));
    VKW_TRY(vkw_certificate_issue(&ca, home->url.host, days, &server, err));
    return vkw_certificate_write(&server, in_home(home, OWN_CERTIFICATE).text,
                                 in_home(home, OWN_KEY).text, err);
}

static enum vkw_code make_keys(struct home *home, struct vkw_error *err)
{
    struct vkw_key authority;
    VKW_TRY(vkw_key_generate(&authority, err));
    VKW_TRY(vkw_key_generate(&home->head_key, err));
    VKW_TRY(vkw_random(&home->token_key, sizeof home->token_key, err));
    home->keys = (struct vkw_fleet_keys){authority.public, home->head_key.public};
    VKW_TRY(vkw_folder_make(in_home(home, "keys").text, 0700, err));
    VKW_TRY(vkw_secret_write(in_home(home, "keys/authority.key").text, &authority.seed, err));
    VKW_TRY(vkw_secret_write(in_home(home, "keys/head.key").text, &home->head_key.seed, err));
    VKW_TRY(vkw_secret_write(in_home(home, "keys/token.key").text, &home->token_key, err));
    struct vkw_path line = vkw_path("%s\n", vkw_hash_hex(&authority.public).text);
    return vkw_file_write(in_home(home, "keys/authority.pub").text, vkw_bytes_of(line.text), 0644,
                          err);
}

static enum vkw_code make_certificates(struct home *home, struct vkw_error *err)
{
    home->settings.ca = OWN_CA;
    VKW_AUTO(vkw_certificate) ca = {0};
    VKW_TRY(vkw_folder_make(in_home(home, "tls").text, 0700, err));
    VKW_TRY(vkw_certificate_make_ca(CA_DAYS, &ca, err));
    VKW_TRY(vkw_certificate_write(&ca, in_home(home, OWN_CA).text, in_home(home, OWN_CA_KEY).text,
                                  err));
    return home_renew_certificate(home, HOME_CERTIFICATE_DAYS, err);
}

/* Links are kept, since tools that renew certificates move them. */
static const char *absolute(struct home *home, const char *path)
{
    struct vkw_path here;
    struct vkw_path whole = home_path(getcwd(here.text, sizeof here.text) ? here.text : ".", path);
    return vkw_arena_string(&home->reader.arena, vkw_bytes_of(whole.text));
}

static enum vkw_code adopt_certificate(struct home *home, const struct home_options *options,
                                       struct vkw_error *err)
{
    struct vkw_certificate_facts facts;
    VKW_TRY(inspect(options->certificate, options->key, home->url.host, &facts, err));
    if (!facts.names_host)
        return vkw_fail(err, VKW_INVALID, "%s is not a certificate for %s", options->certificate,
                        home->url.host);
    if (facts.seconds_left <= 0)
        return vkw_fail(err, VKW_INVALID, "%s has expired", options->certificate);
    home->settings.certificate = absolute(home, options->certificate);
    home->settings.key = absolute(home, options->key);
    if (options->ca || facts.self_signed)
        home->settings.ca = absolute(home, options->ca ? options->ca : options->certificate);
    if (home->reader.arena.failed)
        return vkw_fail_memory(err);
    VKW_AUTO(vkw_buffer) ca = {0};
    return home_read_ca(home, &ca, err);
}

static enum vkw_code write_settings(const struct home *home, struct vkw_error *err)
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
                      home->url.text);
    vkw_settings_write_line(&text, "certificate", home->settings.certificate);
    vkw_settings_write_line(&text, "key", home->settings.key);
    vkw_buffer_printf(&text,
                      "\n# What new invites tell members to trust. Empty for the system's list.\n");
    vkw_settings_write_line(&text, "ca", home->settings.ca);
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
    return vkw_file_write(in_home(home, SETTINGS_FILE).text, VKW_VIEW(text), 0600, err);
}

static enum vkw_code populate(struct home *home, const struct home_options *options,
                              struct vkw_error *err)
{
    VKW_TRY(options->certificate ? adopt_certificate(home, options, err)
                                 : make_certificates(home, err));
    VKW_TRY(make_keys(home, err));
    VKW_TRY(storage_files_create(in_home(home, "storage").text, &home->storage, err));
    VKW_TRY(tree_create(home, err));
    return write_settings(home, err);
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

enum vkw_code home_init(const char *folder, const struct home_options *options,
                        struct vkw_error *err)
{
    VKW_AUTO(home) home = {0};
    VKW_TRY(home_begin(&home, folder, err));
    VKW_TRY(vkw_url_parse_server(options->url, &home.url, err));
    bool existed = access(folder, F_OK) == 0;
    VKW_TRY(vkw_folder_make(vkw_path_parent(folder).text, 0755, err));
    VKW_TRY(vkw_folder_make(folder, 0700, err));
    VKW_TRY(vkw_folder_each(folder, refuse_child, NULL, err));
    enum vkw_code code = populate(&home, options, err);
    static const char *const made[] = {"keys", "tls", "storage"};
    for (size_t i = 0; code != VKW_OK && i < VKW_COUNT(made); i++)
        vkw_folder_remove(in_home(&home, made[i]).text, NULL);
    if (code != VKW_OK && !existed)
        rmdir(folder);
    return code;
}
