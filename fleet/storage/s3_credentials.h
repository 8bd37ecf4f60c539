/* AWS credentials: from the environment, else from the profile in the shared credentials file, else
 * from its `credential_process`. No metadata service is asked. Thread-safe. */
#ifndef VKW_FLEET_STORAGE_S3_CREDENTIALS_H
#define VKW_FLEET_STORAGE_S3_CREDENTIALS_H

#include <pthread.h>

#include "lib/util/buffer.h"
#include "lib/util/error.h"

struct s3_keys {
    char id[256];
    char secret[256];
    char token[8192]; /* may be empty */
    int64_t expires;  /* Unix seconds; 0 if it is not known */
};

static inline bool s3_keys_equal(const struct s3_keys *a, const struct s3_keys *b)
{
    return strcmp(a->id, b->id) == 0 && strcmp(a->secret, b->secret) == 0 &&
           strcmp(a->token, b->token) == 0;
}

/* Starts as {PTHREAD_MUTEX_INITIALIZER}. */
struct s3_credentials {
    pthread_mutex_t mutex;
    struct s3_keys keys;
    uint64_t read_at;
};

/* Reads them again when they are about to expire, or if the bucket has `refused` what is in `keys`.
 * While that fails, the old ones are given. */
enum vkw_code s3_credentials_get(struct s3_credentials *credentials, bool refused,
                                 struct s3_keys *keys, struct vkw_error *err);
/* What a credential process prints. */
enum vkw_code s3_keys_parse(const char *json, struct s3_keys *keys, struct vkw_error *err);

#endif
