/* A fleet's folder: fleet.conf, keys/, tls/, and by default storage/ and index/. */
#ifndef VKW_FLEET_CONFIG_FLEET_H
#define VKW_FLEET_CONFIG_FLEET_H

#include "fleet/storage/storage.h"
#include "lib/config/settings.h"
#include "lib/crypto/certificate.h"
#include "lib/fleet/metadata.h"
#include "lib/http/client.h"
#include "lib/util/file.h"

#define SETTINGS_FILE "fleet.conf"
#define OWN_CA "tls/ca.pem"
#define OWN_CA_KEY "tls/ca.key"
#define OWN_CERTIFICATE "tls/server.pem"
#define OWN_KEY "tls/server.key"
#define FLEET_CERTIFICATE_DAYS 3650

/* fleet.conf. Paths may be relative to the folder. */
struct settings {
    const char *url;
    const char *listen; /* empty to follow the URL */
    bool tls;           /* false behind a proxy that ends it */
    const char *access_log;
    const char *certificate;
    const char *key;
    const char *ca; /* what invites tell members to trust; empty for the system's authorities */
    const char *storage;
    const char *s3_endpoint;
    const char *s3_region;
    const char *monitor; /* the one member who may see the dashboard; empty for any */
    uint64_t lease_ms;
    uint64_t collect_ms;
    uint64_t head_lifetime_ms;
    uint64_t reporter_bytes; /* quotas; 0 for none */
    uint64_t reporter_apps;
    uint64_t reporter_requests;
    uint64_t disk_budget; /* 0 for none */
    uint64_t app_budget;
};

/* Starts as {0}. Does not change once it is open. */
struct fleet {
    struct vkw_path folder;
    struct settings settings;
    struct vkw_settings reader; /* holds their texts */
    struct vkw_url url;
    struct vkw_hash
        authority; /* the first, which names the fleet; see catalog/keys.h for the rest */
    struct vkw_secret token_key;
    struct storage *storage;
};

/* With the initial settings, and nothing read. */
enum vkw_code fleet_begin(struct fleet *fleet, const char *folder, struct vkw_error *err);
enum vkw_code fleet_open(struct fleet *fleet, const char *folder, struct vkw_error *err);
void fleet_finish(struct fleet *fleet);

/* A URL that a server can answer to. */
enum vkw_code fleet_parse_url(const char *text, struct vkw_url *url, struct vkw_error *err);

/* `path` if it is absolute, else `path` under the fleet's folder. */
struct vkw_path fleet_path(const struct fleet *fleet, const char *path);

/* Points into the fleet. */
struct storage_place fleet_storage_place(const struct fleet *fleet);
/* Rewrites the storage's settings in fleet.conf, for the next process that reads it. */
enum vkw_code fleet_set_storage(const struct fleet *fleet, const struct storage_place *place,
                                struct vkw_error *err);

/* The same for `url` and `ca`. */
enum vkw_code fleet_set_address(const struct fleet *fleet, const char *url, const char *ca,
                                struct vkw_error *err);

/* Replaces the fleet's own certificate authority. The server's certificate stays. */
enum vkw_code fleet_make_ca(const struct fleet *fleet, struct vkw_error *err);
/* Appends the PEM text that invites carry, which may be none. */
enum vkw_code fleet_read_ca(const struct fleet *fleet, struct vkw_buffer *out,
                            struct vkw_error *err);
enum vkw_code fleet_inspect_certificate(const struct fleet *fleet,
                                        struct vkw_certificate_facts *facts, struct vkw_error *err);
/* Replaces the server's certificate with one from the fleet's own authority. */
enum vkw_code fleet_renew_certificate(const struct fleet *fleet, int days, struct vkw_error *err);

#endif
