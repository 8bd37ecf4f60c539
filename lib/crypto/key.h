/* Ed25519 signatures, message authentication and secrets. Thread-safe. */
#ifndef VKW_CRYPTO_KEY_H
#define VKW_CRYPTO_KEY_H

#include "lib/util/error.h"
#include "lib/util/hash.h"

#define VKW_SIGNATURE_SIZE 64

struct vkw_secret {
    uint8_t bytes[32];
};

/* The public half has the size of a hash, and is stored, compared and printed as one. */
struct vkw_key {
    struct vkw_secret seed;
    struct vkw_hash public;
};

enum vkw_code vkw_random(void *out, size_t size, struct vkw_error *err);

enum vkw_code vkw_key_generate(struct vkw_key *key, struct vkw_error *err);
/* Sets `public` from `seed`. */
enum vkw_code vkw_key_derive(struct vkw_key *key, struct vkw_error *err);

enum vkw_code vkw_sign(const struct vkw_key *key, struct vkw_bytes message,
                       uint8_t signature[VKW_SIGNATURE_SIZE], struct vkw_error *err);
bool vkw_verify(const struct vkw_hash *public, struct vkw_bytes message,
                struct vkw_bytes signature);

/* HMAC-SHA-256. */
enum vkw_code vkw_mac(const struct vkw_secret *secret, struct vkw_bytes message,
                      struct vkw_hash *mac, struct vkw_error *err);
/* Takes the same time wherever the two differ. */
bool vkw_secret_equal(const void *a, const void *b, size_t size);

/* A secret's file is one line of text, with mode 0600. */
enum vkw_code vkw_secret_write(const char *path, const struct vkw_secret *secret,
                               struct vkw_error *err);
enum vkw_code vkw_secret_read(const char *path, struct vkw_secret *secret, struct vkw_error *err);

#endif
