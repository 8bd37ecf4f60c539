#include "fleet/config/fleet.h"

#include <stdio.h>
#include <stdlib.h>

#include "lib/util/text.h"

#define CA_DAYS (30 * 365)
#define AT(member) offsetof(struct settings, member)

/* docs/fleet.md explains them. */
static const struct vkw_setting table[] = {
    {"url", SETTING_TEXT, AT(url), .initial = ""},
    {"listen", SETTING_TEXT, AT(listen), .initial = ""},
    {"tls", SETTING_SWITCH, AT(tls), .initial = "yes"},
    {"access-log", SETTING_TEXT, AT(access_log), .initial = ""},
    {"certificate", SETTING_TEXT, AT(certificate), .initial = OWN_CERTIFICATE},
    {"key", SETTING_TEXT, AT(key), .initial = OWN_KEY},
    {"ca", SETTING_TEXT, AT(ca), .initial = ""},
    {"storage", SETTING_TEXT, AT(storage), .initial = "storage"},
    {"s3-endpoint", SETTING_TEXT, AT(s3_endpoint), .initial = ""},
    {"s3-region", SETTING_TEXT, AT(s3_region), .initial = ""},
    {"monitor", SETTING_TEXT, AT(monitor), .initial = ""},
    {"lease-seconds", SETTING_TIME, AT(lease_ms), .initial = "60", 1000, 12 * VKW_DAY_MS},
    {"collect-seconds", SETTING_TIME, AT(collect_ms), .initial = "6 h", 1000, 12 * VKW_DAY_MS},
    {"head-lifetime", SETTING_TIME, AT(head_lifetime_ms), .initial = "30 d", 1000},
    {"reporter-bytes", SETTING_SIZE, AT(reporter_bytes), .initial = "16G"},
    {"reporter-apps", SETTING_NUMBER, AT(reporter_apps), .initial = "1000"},
    {"reporter-requests", SETTING_NUMBER, AT(reporter_requests), .initial = "6000"},
    {"disk-budget", SETTING_SIZE, AT(disk_budget), .initial = "0"},
    {"app-budget", SETTING_SIZE, AT(app_budget), .initial = "0"},
};

struct vkw_path fleet_path(const struct fleet *fleet, const char *path)
{
    return vkw_path_under(fleet->folder.text, path);
}

enum vkw_code fleet_begin(struct fleet *fleet, const char *folder, struct vkw_error *err)
{
    fleet->folder = vkw_path("%s", folder);
    fleet->reader = (struct vkw_settings){table, VKW_COUNT(table), &fleet->settings, ", line "};
    return vkw_settings_init(&fleet->reader, err);
}

enum vkw_code fleet_parse_url(const char *text, struct vkw_url *url, struct vkw_error *err)
{
    VKW_TRY(vkw_url_parse_server(text, url, err));
    const char *prefix = vkw_url_path(url);
    if (strchr(prefix, '%') || strstr(prefix, "//") || strlen(prefix) > 64 ||
        strcmp(prefix, "/v1") == 0 || strncmp(prefix, "/v1/", 4) == 0)
        return vkw_fail(
            err, VKW_INVALID,
            "the URL's path must be at most 64 characters that need no escaping, and not /v1");
    return VKW_OK;
}

static enum vkw_code read_settings(struct fleet *fleet, struct vkw_error *err)
{
    struct vkw_path path = fleet_path(fleet, SETTINGS_FILE);
    enum vkw_code code = vkw_settings_read_file(&fleet->reader, path.text, err);
    if (code == VKW_NOT_FOUND)
        return vkw_fail(err, code, "%s is not a fleet's folder; \"vkwarm-fleet init\" makes one",
                        fleet->folder.text);
    VKW_TRY(code);
    return vkw_wrap(err, vkw_url_parse_server(fleet->settings.url, &fleet->url, err), "%s: url",
                    path.text);
}

static enum vkw_code read_keys(struct fleet *fleet, struct vkw_error *err)
{
    VKW_TRY(vkw_secret_read(fleet_path(fleet, "keys/token.key").text, &fleet->token_key, err));
    struct vkw_path path = fleet_path(fleet, "keys/authority.pub");
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(vkw_file_read(path.text, 2 * VKW_HASH_SIZE + 2, &text, err));
    struct vkw_hex hex = {""};
    memcpy(hex.text, text.data, VKW_MIN(text.size, sizeof hex.text - 1));
    if (!vkw_hash_parse(hex.text, &fleet->authority))
        return vkw_fail(err, VKW_CORRUPT, "%s does not hold a key", path.text);
    return VKW_OK;
}

enum vkw_code fleet_open(struct fleet *fleet, const char *folder, struct vkw_error *err)
{
    VKW_TRY(fleet_begin(fleet, folder, err));
    VKW_TRY(read_settings(fleet, err));
    VKW_TRY(read_keys(fleet, err));
    struct storage_place place = fleet_storage_place(fleet);
    return storage_create(&place, &fleet->storage, err);
}

struct storage_place fleet_storage_place(const struct fleet *fleet)
{
    const struct settings *settings = &fleet->settings;
    return (struct storage_place){fleet->folder.text, settings->storage, settings->s3_endpoint,
                                  settings->s3_region};
}

/* The last line for a setting counts, so the operator's own lines can stay as they are. */
static enum vkw_code append_settings(const struct fleet *fleet, const char *const lines[][2],
                                     size_t count, struct vkw_error *err)
{
    struct vkw_path path = fleet_path(fleet, SETTINGS_FILE);
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(vkw_settings_load_text(path.text, &text, err));
    vkw_buffer_printf(&text, "\n# From vkwarm-fleet. These replace any such lines above.\n");
    for (size_t i = 0; i < count; i++)
        vkw_settings_write_line(&text, lines[i][0], lines[i][1]);
    return text.failed ? vkw_fail_memory(err)
                       : vkw_file_write(path.text, VKW_VIEW(text), 0600, err);
}

enum vkw_code fleet_set_storage(const struct fleet *fleet, const struct storage_place *place,
                                struct vkw_error *err)
{
    const char *const lines[][2] = {{"storage", place->location},
                                    {"s3_endpoint", place->endpoint},
                                    {"s3_region", place->region}};
    return append_settings(fleet, lines, VKW_COUNT(lines), err);
}

enum vkw_code fleet_set_address(const struct fleet *fleet, const char *url, const char *ca,
                                struct vkw_error *err)
{
    const char *const lines[][2] = {{"url", url}, {"ca", ca}};
    return append_settings(fleet, lines, VKW_COUNT(lines), err);
}

void fleet_finish(struct fleet *fleet)
{
    if (fleet->storage)
        fleet->storage->destroy(fleet->storage);
    vkw_settings_finish(&fleet->reader);
    explicit_bzero(fleet, sizeof *fleet);
}

enum vkw_code fleet_make_ca(const struct fleet *fleet, struct vkw_error *err)
{
    VKW_AUTO(vkw_certificate) ca = {0};
    VKW_TRY(vkw_folder_make(fleet_path(fleet, "tls").text, 0700, err));
    VKW_TRY(vkw_certificate_make_ca(CA_DAYS, &ca, err));
    return vkw_certificate_write(&ca, fleet_path(fleet, OWN_CA).text,
                                 fleet_path(fleet, OWN_CA_KEY).text, err);
}

static enum vkw_code read_certificates(const char *path, struct vkw_buffer *out,
                                       struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(vkw_file_read(path, VKW_PEM_MAX, &text, err));
    return vkw_wrap(err, vkw_certificate_extract(VKW_VIEW(text), out, err), "%s", path);
}

enum vkw_code fleet_read_ca(const struct fleet *fleet, struct vkw_buffer *out,
                            struct vkw_error *err)
{
    const char *ca = fleet->settings.ca;
    return ca[0] ? read_certificates(fleet_path(fleet, ca).text, out, err) : VKW_OK;
}

enum vkw_code fleet_inspect_certificate(const struct fleet *fleet,
                                        struct vkw_certificate_facts *facts, struct vkw_error *err)
{
    VKW_AUTO(vkw_certificate) certificate = {0};
    struct vkw_path pem = fleet_path(fleet, fleet->settings.certificate);
    VKW_TRY(vkw_certificate_read(pem.text, fleet_path(fleet, fleet->settings.key).text,
                                 &certificate, err));
    return vkw_wrap(err, vkw_certificate_inspect(&certificate, fleet->url.host, facts, err), "%s",
                    pem.text);
}

enum vkw_code fleet_renew_certificate(const struct fleet *fleet, int days, struct vkw_error *err)
{
    if (strcmp(fleet->settings.certificate, OWN_CERTIFICATE) != 0)
        return vkw_fail(err, VKW_INVALID, "this fleet uses %s: renew it with its issuer",
                        fleet->settings.certificate);
    VKW_AUTO(vkw_certificate) ca = {0};
    VKW_AUTO(vkw_certificate) server = {0};
    VKW_TRY(vkw_certificate_read(fleet_path(fleet, OWN_CA).text, fleet_path(fleet, OWN_CA_KEY).text,
                                 &ca, err));
    VKW_TRY(vkw_certificate_issue(&ca, fleet->url.host, days, &server, err));
    return vkw_certificate_write(&server, fleet_path(fleet, OWN_CERTIFICATE).text,
                                 fleet_path(fleet, OWN_KEY).text, err);
}
