/* X.509 certificates for TLS, as PEM text. Keys are P-256, which browsers accept too. */
#ifndef VKW_CRYPTO_CERTIFICATE_H
#define VKW_CRYPTO_CERTIFICATE_H

#include "lib/util/buffer.h"
#include "lib/util/error.h"

#define VKW_PEM_MAX (64 * VKW_KIB)

/* Starts as {0}. */
struct vkw_certificate {
    struct vkw_buffer pem; /* the certificate, then any that it hangs from */
    struct vkw_buffer key;
};

void vkw_certificate_finish(struct vkw_certificate *certificate);

/* Both are valid from a day ago, for clocks that lag, until `days` from now. */
enum vkw_code vkw_certificate_make_ca(int days, struct vkw_certificate *ca, struct vkw_error *err);
/* `host` is a DNS name or an IP address without brackets. */
enum vkw_code vkw_certificate_issue(const struct vkw_certificate *ca, const char *host, int days,
                                    struct vkw_certificate *server, struct vkw_error *err);

enum vkw_code vkw_certificate_read(const char *pem_path, const char *key_path,
                                   struct vkw_certificate *certificate, struct vkw_error *err);
/* The key gets mode 0600. */
enum vkw_code vkw_certificate_write(const struct vkw_certificate *certificate, const char *pem_path,
                                    const char *key_path, struct vkw_error *err);

struct vkw_certificate_facts {
    int64_t seconds_left; /* negative once it has expired */
    bool self_signed;
    bool names_host;
};

/* Fails unless both parts parse and the key is the certificate's. */
enum vkw_code vkw_certificate_inspect(const struct vkw_certificate *certificate, const char *host,
                                      struct vkw_certificate_facts *facts, struct vkw_error *err);
/* Whether a client that trusts `authorities` would accept the first certificate in `chain`. */
enum vkw_code vkw_certificate_verify(struct vkw_bytes chain, struct vkw_bytes authorities,
                                     struct vkw_error *err);
/* Appends the certificates in `pem` and nothing else, such as a key kept in the same file. */
enum vkw_code vkw_certificate_extract(struct vkw_bytes pem, struct vkw_buffer *out,
                                      struct vkw_error *err);

#endif
