#include "lib/util/hash.h"

/* The low-level calls link a few kilobytes of libcrypto into the layer. EVP would link all of it,
 * and read the host's OpenSSL configuration. */
#define OPENSSL_SUPPRESS_DEPRECATED
#include <openssl/sha.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

_Static_assert(sizeof(SHA256_CTX) <= sizeof(struct vkw_hasher), "vkw_hasher is too small");

void vkw_hasher_init(struct vkw_hasher *hasher)
{
    SHA256_Init((SHA256_CTX *)hasher);
}

void vkw_hasher_add(struct vkw_hasher *hasher, const void *data, size_t size)
{
    SHA256_Update((SHA256_CTX *)hasher, data, size);
}

struct vkw_hash vkw_hasher_end(struct vkw_hasher *hasher)
{
    struct vkw_hash hash;
    SHA256_Final(hash.bytes, (SHA256_CTX *)hasher);
    return hash;
}

struct vkw_hash vkw_hash_of(struct vkw_bytes bytes)
{
    struct vkw_hasher hasher;
    vkw_hasher_init(&hasher);
    vkw_hasher_add(&hasher, bytes.data, bytes.size);
    return vkw_hasher_end(&hasher);
}

bool vkw_hash_from(struct vkw_hash *hash, struct vkw_bytes bytes)
{
    if (bytes.size != sizeof *hash)
        return false;
    memcpy(hash, bytes.data, sizeof *hash);
    return true;
}

uint64_t vkw_checksum(const void *data, size_t size, uint64_t seed)
{
    return XXH3_64bits_withSeed(data, size, seed);
}

struct vkw_hex vkw_hex(struct vkw_bytes bytes)
{
    static const char digits[] = "0123456789abcdef";
    struct vkw_hex hex = {0};
    for (size_t i = 0; i < VKW_MIN(bytes.size, VKW_HASH_SIZE); i++) {
        hex.text[2 * i] = digits[bytes.data[i] >> 4];
        hex.text[2 * i + 1] = digits[bytes.data[i] & 15];
    }
    return hex;
}

struct vkw_hex vkw_hash_hex(const struct vkw_hash *hash)
{
    return vkw_hex(VKW_BYTES(hash, sizeof *hash));
}

static int digit_value(char digit)
{
    if (digit >= '0' && digit <= '9')
        return digit - '0';
    int letter = digit | 0x20;
    return letter >= 'a' && letter <= 'f' ? letter - 'a' + 10 : -1;
}

bool vkw_hex_parse(const char *text, uint8_t *out, size_t capacity, size_t *size)
{
    for (*size = 0; *text; text += 2) {
        int high = digit_value(text[0]);
        int low = digit_value(text[1]);
        if (high < 0 || low < 0 || *size == capacity)
            return false;
        out[(*size)++] = (uint8_t)(high << 4 | low);
    }
    return true;
}

bool vkw_hash_parse(const char *text, struct vkw_hash *hash)
{
    size_t size;
    return vkw_hex_parse(text, hash->bytes, sizeof *hash, &size) && size == sizeof *hash;
}
