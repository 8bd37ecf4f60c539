#include "lib/crypto/key.h"

#include <openssl/crypto.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <openssl/rand.h>

#include "lib/util/file.h"

#define SECRET_PREFIX "vkwarm-secret-1 "

enum vkw_code vkw_random(void *out, size_t size, struct vkw_error *err)
{
    if (RAND_bytes(out, (int)size) != 1)
        return vkw_fail(err, VKW_IO, "cannot get random bytes");
    return VKW_OK;
}

static EVP_PKEY *private_key(const struct vkw_key *key)
{
    return EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, key->seed.bytes, sizeof key->seed);
}

enum vkw_code vkw_key_generate(struct vkw_key *key, struct vkw_error *err)
{
    VKW_TRY(vkw_random(&key->seed, sizeof key->seed, err));
    return vkw_key_derive(key, err);
}

enum vkw_code vkw_key_derive(struct vkw_key *key, struct vkw_error *err)
{
    EVP_PKEY *pair = private_key(key);
    size_t size = sizeof key->public;
    bool done = pair && EVP_PKEY_get_raw_public_key(pair, key->public.bytes, &size) == 1;
    EVP_PKEY_free(pair);
    return done ? VKW_OK : vkw_fail(err, VKW_IO, "OpenSSL cannot make an Ed25519 key");
}

enum vkw_code vkw_sign(const struct vkw_key *key, struct vkw_bytes message,
                       uint8_t signature[VKW_SIGNATURE_SIZE], struct vkw_error *err)
{
    EVP_PKEY *pair = private_key(key);
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    size_t size = VKW_SIGNATURE_SIZE;
    bool done = pair && context && EVP_DigestSignInit(context, NULL, NULL, NULL, pair) == 1 &&
                EVP_DigestSign(context, signature, &size, message.data, message.size) == 1;
    EVP_MD_CTX_free(context);
    EVP_PKEY_free(pair);
    return done ? VKW_OK : vkw_fail(err, VKW_IO, "OpenSSL cannot make an Ed25519 signature");
}

bool vkw_verify(const struct vkw_hash *public, struct vkw_bytes message, struct vkw_bytes signature)
{
    EVP_PKEY *key =
        EVP_PKEY_new_raw_public_key(EVP_PKEY_ED25519, NULL, public->bytes, sizeof *public);
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    bool good =
        key && context && signature.size == VKW_SIGNATURE_SIZE &&
        EVP_DigestVerifyInit(context, NULL, NULL, NULL, key) == 1 &&
        EVP_DigestVerify(context, signature.data, signature.size, message.data, message.size) == 1;
    EVP_MD_CTX_free(context);
    EVP_PKEY_free(key);
    /* An error left in this thread's queue would be blamed on its next TLS call. */
    ERR_clear_error();
    return good;
}

enum vkw_code vkw_mac(const struct vkw_secret *secret, struct vkw_bytes message,
                      struct vkw_hash *mac, struct vkw_error *err)
{
    if (!HMAC(EVP_sha256(), secret, sizeof *secret, message.data, message.size, mac->bytes, NULL))
        return vkw_fail(err, VKW_IO, "OpenSSL cannot compute an HMAC");
    return VKW_OK;
}

bool vkw_secret_equal(const void *a, const void *b, size_t size)
{
    return CRYPTO_memcmp(a, b, size) == 0;
}

enum vkw_code vkw_secret_write(const char *path, const struct vkw_secret *secret,
                               struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) line = {0};
    vkw_buffer_printf(&line, SECRET_PREFIX "%s\n", vkw_hex(VKW_BYTES(secret, sizeof *secret)).text);
    return line.failed ? vkw_fail_memory(err) : vkw_file_write(path, VKW_VIEW(line), 0600, err);
}

enum vkw_code vkw_secret_read(const char *path, struct vkw_secret *secret, struct vkw_error *err)
{
    VKW_AUTO(vkw_buffer) line = {0};
    VKW_TRY(vkw_file_read(path, 256, &line, err));
    vkw_buffer_byte(&line, 0);
    if (line.failed)
        return vkw_fail_memory(err);
    char *text = (char *)line.data;
    text[strcspn(text, "\r\n")] = '\0';
    size_t size = 0;
    if (strncmp(text, SECRET_PREFIX, strlen(SECRET_PREFIX)) != 0 ||
        !vkw_hex_parse(text + strlen(SECRET_PREFIX), secret->bytes, sizeof *secret, &size) ||
        size != sizeof *secret)
        return vkw_fail(err, VKW_CORRUPT, "%s does not hold a key that this version knows", path);
    return VKW_OK;
}
