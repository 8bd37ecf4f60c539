#include "lib/crypto/certificate.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

#include "lib/crypto/key.h"
#include "lib/util/file.h"

#define DAY (24L * 60 * 60)

struct pair {
    X509 *certificate;
    EVP_PKEY *key;
};

static void pair_finish(struct pair *pair)
{
    X509_free(pair->certificate);
    EVP_PKEY_free(pair->key);
    ERR_clear_error();
}

void vkw_certificate_finish(struct vkw_certificate *certificate)
{
    vkw_buffer_finish(&certificate->pem);
    vkw_buffer_finish(&certificate->key);
}

static BIO *reading(struct vkw_bytes bytes)
{
    return BIO_new_mem_buf(bytes.size ? (const void *)bytes.data : "", (int)bytes.size);
}

static enum vkw_code pair_parse(const struct vkw_certificate *from, struct pair *pair,
                                struct vkw_error *err)
{
    BIO *pem = reading(VKW_VIEW(from->pem));
    BIO *key = reading(VKW_VIEW(from->key));
    /* The empty passphrase keeps OpenSSL from asking for one on the terminal. */
    pair->certificate = pem ? PEM_read_bio_X509(pem, NULL, NULL, "") : NULL;
    pair->key = key ? PEM_read_bio_PrivateKey(key, NULL, NULL, "") : NULL;
    BIO_free(pem);
    BIO_free(key);
    if (!pair->certificate)
        return vkw_fail(err, VKW_INVALID, "the certificate is not in PEM format");
    if (!pair->key)
        return vkw_fail(err, VKW_INVALID, "the key is not in PEM format, or has a passphrase");
    if (X509_check_private_key(pair->certificate, pair->key) != 1)
        return vkw_fail(err, VKW_INVALID, "the key does not belong to the certificate");
    return VKW_OK;
}

/* Appends whichever of the two is not NULL. */
static bool append_pem(X509 *certificate, EVP_PKEY *key, struct vkw_buffer *out)
{
    BIO *memory = BIO_new(BIO_s_mem());
    bool done =
        memory && (certificate ? PEM_write_bio_X509(memory, certificate)
                               : PEM_write_bio_PrivateKey(memory, key, NULL, NULL, 0, NULL, NULL));
    if (done) {
        char *text;
        long size = BIO_get_mem_data(memory, &text);
        vkw_buffer_append(out, text, (size_t)size);
    }
    BIO_free(memory);
    return done && !out->failed;
}

static bool extend(X509 *certificate, X509 *issuer, int nid, const char *value)
{
    X509V3_CTX context;
    X509V3_set_ctx(&context, issuer, certificate, NULL, NULL, 0);
    X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, &context, nid, value);
    bool done = extension && X509_add_ext(certificate, extension, -1);
    X509_EXTENSION_free(extension);
    return done;
}

/* Built as a value, because in OpenSSL's configuration syntax a comma would add a second name. */
static bool add_host(X509 *certificate, const char *host)
{
    ASN1_OCTET_STRING *address = a2i_IPADDRESS(host);
    int type = address ? GEN_IPADD : GEN_DNS;
    ASN1_OCTET_STRING_free(address);
    GENERAL_NAMES *names = GENERAL_NAMES_new();
    GENERAL_NAME *name = a2i_GENERAL_NAME(NULL, NULL, NULL, type, host, 0);
    bool listed = names && name && sk_GENERAL_NAME_push(names, name);
    bool done = listed && X509_add1_ext_i2d(certificate, NID_subject_alt_name, names, 0, 0) == 1;
    if (!listed)
        GENERAL_NAME_free(name);
    GENERAL_NAMES_free(names);
    return done;
}

static bool pair_begin(struct pair *pair, const char *name, int days)
{
    uint64_t serial;
    pair->key = EVP_EC_gen("P-256");
    X509 *made = pair->certificate = X509_new();
    return pair->key && made && vkw_random(&serial, sizeof serial, NULL) == VKW_OK &&
           X509_set_version(made, X509_VERSION_3) &&
           ASN1_INTEGER_set_uint64(X509_get_serialNumber(made), serial | 1) &&
           X509_gmtime_adj(X509_getm_notBefore(made), -DAY) &&
           X509_time_adj_ex(X509_getm_notAfter(made), days, 0, NULL) &&
           X509_NAME_add_entry_by_txt(X509_get_subject_name(made), "CN", MBSTRING_ASC,
                                      (const unsigned char *)name, -1, -1, 0) &&
           X509_set_pubkey(made, pair->key);
}

static bool pair_end(struct pair *pair, const struct pair *issuer, struct vkw_certificate *out)
{
    return X509_set_issuer_name(pair->certificate, X509_get_subject_name(issuer->certificate)) &&
           X509_sign(pair->certificate, issuer->key, EVP_sha256()) &&
           append_pem(pair->certificate, NULL, &out->pem) && append_pem(NULL, pair->key, &out->key);
}

enum vkw_code vkw_certificate_make_ca(int days, struct vkw_certificate *ca, struct vkw_error *err)
{
    VKW_AUTO(pair) own = {0};
    if (pair_begin(&own, "vkwarm CA", days) &&
        extend(own.certificate, own.certificate, NID_basic_constraints,
               "critical,CA:TRUE,pathlen:0") &&
        extend(own.certificate, own.certificate, NID_key_usage, "critical,keyCertSign") &&
        extend(own.certificate, own.certificate, NID_subject_key_identifier, "hash") &&
        pair_end(&own, &own, ca))
        return VKW_OK;
    return vkw_fail(err, VKW_IO, "OpenSSL cannot make a certificate authority");
}

enum vkw_code vkw_certificate_issue(const struct vkw_certificate *ca, const char *host, int days,
                                    struct vkw_certificate *server, struct vkw_error *err)
{
    VKW_AUTO(pair) issuer = {0};
    VKW_AUTO(pair) own = {0};
    VKW_TRY(pair_parse(ca, &issuer, err));
    if (pair_begin(&own, "vkwarm", days) && add_host(own.certificate, host) &&
        extend(own.certificate, issuer.certificate, NID_ext_key_usage, "serverAuth") &&
        extend(own.certificate, issuer.certificate, NID_authority_key_identifier, "keyid") &&
        pair_end(&own, &issuer, server))
        return VKW_OK;
    return vkw_fail(err, VKW_INVALID, "OpenSSL cannot make a certificate for %s", host);
}

enum vkw_code vkw_certificate_read(const char *pem_path, const char *key_path,
                                   struct vkw_certificate *certificate, struct vkw_error *err)
{
    VKW_TRY(vkw_file_read(pem_path, VKW_PEM_MAX, &certificate->pem, err));
    return vkw_file_read(key_path, VKW_PEM_MAX, &certificate->key, err);
}

enum vkw_code vkw_certificate_write(const struct vkw_certificate *certificate, const char *pem_path,
                                    const char *key_path, struct vkw_error *err)
{
    VKW_TRY(vkw_file_write(key_path, VKW_VIEW(certificate->key), 0600, err));
    return vkw_file_write(pem_path, VKW_VIEW(certificate->pem), 0644, err);
}

enum vkw_code vkw_certificate_inspect(const struct vkw_certificate *certificate, const char *host,
                                      struct vkw_certificate_facts *facts, struct vkw_error *err)
{
    VKW_AUTO(pair) own = {0};
    VKW_TRY(pair_parse(certificate, &own, err));
    int days, seconds;
    if (!ASN1_TIME_diff(&days, &seconds, NULL, X509_get0_notAfter(own.certificate)))
        return vkw_fail(err, VKW_INVALID, "the certificate's end date is malformed");
    facts->seconds_left = days * DAY + seconds;
    facts->self_signed = X509_self_signed(own.certificate, 1) == 1;
    facts->names_host = X509_check_ip_asc(own.certificate, host, 0) == 1 ||
                        X509_check_host(own.certificate, host, 0, 0, NULL) == 1;
    return VKW_OK;
}

enum vkw_code vkw_certificate_extract(struct vkw_bytes pem, struct vkw_buffer *out,
                                      struct vkw_error *err)
{
    BIO *input = reading(pem);
    bool done = false;
    for (X509 *next; input && (next = PEM_read_bio_X509(input, NULL, NULL, ""));) {
        done = append_pem(next, NULL, out);
        X509_free(next);
    }
    BIO_free(input);
    ERR_clear_error();
    return done ? VKW_OK : vkw_fail(err, VKW_INVALID, "there is no certificate in PEM format");
}

static STACK_OF(X509) * read_all(struct vkw_bytes pem)
{
    STACK_OF(X509) *all = sk_X509_new_null();
    BIO *input = reading(pem);
    for (X509 *next; all && input && (next = PEM_read_bio_X509(input, NULL, NULL, ""));)
        if (!sk_X509_push(all, next))
            X509_free(next);
    BIO_free(input);
    return all;
}

enum vkw_code vkw_certificate_verify(struct vkw_bytes chain, struct vkw_bytes authorities,
                                     struct vkw_error *err)
{
    STACK_OF(X509) *sent = read_all(chain), *trusted = read_all(authorities);
    X509_STORE_CTX *check = X509_STORE_CTX_new();
    int result = X509_V_ERR_UNSPECIFIED;
    if (check && trusted && sk_X509_num(sent) > 0 &&
        X509_STORE_CTX_init(check, NULL, sk_X509_value(sent, 0), sent)) {
        X509_STORE_CTX_set0_trusted_stack(check, trusted);
        X509_STORE_CTX_set_flags(check, X509_V_FLAG_PARTIAL_CHAIN); /* as libcurl does */
        result = X509_verify_cert(check) == 1 ? X509_V_OK : X509_STORE_CTX_get_error(check);
    }
    X509_STORE_CTX_free(check);
    sk_X509_pop_free(sent, X509_free);
    sk_X509_pop_free(trusted, X509_free);
    ERR_clear_error();
    return result == X509_V_OK
               ? VKW_OK
               : vkw_fail(err, VKW_INVALID, "%s", X509_verify_cert_error_string(result));
}
