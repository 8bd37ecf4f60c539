#include "lib/net/tls.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <poll.h>
#include <stdio.h>
#include <sys/random.h>
#include <unistd.h>

#define CREDENTIAL_TAG "vkwarm-credential-1"

struct vkw_tls_server {
    SSL_CTX *ssl;
    vkw_credential_finder *find;
    void *context;
};

struct tls_session {
    SSL *ssl;
    BIO_METHOD *method;
    int fd;
    struct vkw_credential credential;
    struct vkw_tls_server *server;
};

enum vkw_code vkw_credential_generate(struct vkw_credential *credential, struct vkw_error *err)
{
    if (getrandom(credential, sizeof *credential, 0) != sizeof *credential)
        return vkw_fail_errno(err, "cannot get random bytes");
    return VKW_OK;
}

void vkw_credential_format(const struct vkw_credential *credential, struct vkw_buffer *out)
{
    vkw_buffer_printf(out, CREDENTIAL_TAG " %s %s\n", vkw_hash_hex(&credential->id).text,
                      vkw_hash_hex(&credential->secret).text);
}

static enum vkw_code read_credential(const char *path, struct vkw_credential *credential,
                                     struct vkw_error *err)
{
    if (!path || !*path)
        return vkw_fail(err, VKW_DENIED,
                        "TCP needs a credential: make one with `vkwarm credential` on the daemon's "
                        "machine, and name the file in VKWARM_CREDENTIAL");
    VKW_AUTO(vkw_buffer) text = {0};
    VKW_TRY(vkw_file_read(path, 4096, &text, err));
    vkw_buffer_byte(&text, 0);
    const char *start = text.failed ? NULL : strstr((const char *)text.data, CREDENTIAL_TAG " ");
    struct vkw_hex id, secret;
    if (!start || sscanf(start, CREDENTIAL_TAG " %64s %64s", id.text, secret.text) != 2 ||
        !vkw_hash_parse(id.text, &credential->id) ||
        !vkw_hash_parse(secret.text, &credential->secret))
        return vkw_fail(err, VKW_INVALID, "%s is not a credential from `vkwarm credential`", path);
    return VKW_OK;
}

/* OpenSSL's own socket BIO writes with write(), which would raise SIGPIPE in the host program. */
static int bio_write(BIO *bio, const char *data, int size)
{
    const struct tls_session *session = BIO_get_data(bio);
    ssize_t sent = TEMP_FAILURE_RETRY(send(session->fd, data, (size_t)size, MSG_NOSIGNAL));
    BIO_clear_retry_flags(bio);
    if (sent < 0 && errno == EAGAIN)
        BIO_set_retry_write(bio);
    return (int)sent;
}

static int bio_read(BIO *bio, char *data, int size)
{
    const struct tls_session *session = BIO_get_data(bio);
    ssize_t got = TEMP_FAILURE_RETRY(recv(session->fd, data, (size_t)size, 0));
    BIO_clear_retry_flags(bio);
    if (got < 0 && errno == EAGAIN)
        BIO_set_retry_read(bio);
    return (int)got;
}

static long bio_control(BIO *bio, int command, long number, void *pointer)
{
    (void)bio, (void)number, (void)pointer;
    return command == BIO_CTRL_FLUSH;
}

static ssize_t as_system_call(const struct tls_session *session, int result)
{
    if (result > 0)
        return result;
    int cause = SSL_get_error(session->ssl, result);
    ERR_clear_error();
    errno = cause == SSL_ERROR_WANT_READ || cause == SSL_ERROR_WANT_WRITE ? EAGAIN : ECONNRESET;
    return -1;
}

static ssize_t session_read(void *context, void *data, size_t size)
{
    const struct tls_session *session = context;
    return as_system_call(session, SSL_read(session->ssl, data, (int)VKW_MIN(size, VKW_MIB)));
}

static ssize_t session_write(void *context, const void *data, size_t size)
{
    const struct tls_session *session = context;
    return as_system_call(session, SSL_write(session->ssl, data, (int)VKW_MIN(size, VKW_MIB)));
}

static void session_close(void *context)
{
    struct tls_session *session = context;
    SSL_free(session->ssl);
    BIO_meth_free(session->method);
    OPENSSL_clear_free(session, sizeof *session);
}

static const struct vkw_transport transport = {session_read, session_write, session_close};

/* On failure the channel may own part of a session. */
static struct tls_session *session_create(SSL_CTX *context, struct vkw_channel *channel)
{
    struct tls_session *session = OPENSSL_zalloc(sizeof *session);
    if (!session)
        return NULL;
    channel->transport = &transport;
    channel->session = session;
    session->fd = channel->fd;
    session->ssl = SSL_new(context);
    session->method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "vkwarm");
    if (!session->ssl || !session->method)
        return NULL;
    BIO_meth_set_write(session->method, bio_write);
    BIO_meth_set_read(session->method, bio_read);
    BIO_meth_set_ctrl(session->method, bio_control);
    BIO *bio = BIO_new(session->method);
    if (!bio)
        return NULL;
    BIO_set_data(bio, session);
    SSL_set_bio(session->ssl, bio, bio);
    SSL_set_app_data(session->ssl, session);
    int on = 1;
    setsockopt(channel->fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    setsockopt(channel->fd, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on);
    return session;
}

static SSL_CTX *context_create(void)
{
    /* A client's thread may outlast exit(), so OpenSSL must not be taken down under it. */
    OPENSSL_init_ssl(OPENSSL_INIT_NO_ATEXIT, NULL);
    SSL_CTX *context = SSL_CTX_new(TLS_method());
    if (!context)
        return NULL;
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    /* No certificate is trusted, so a peer that offers one instead of the key is refused. */
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    if (SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) &&
        SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256") &&
        SSL_CTX_set_num_tickets(context, 0))
        return context;
    SSL_CTX_free(context);
    return NULL;
}

static SSL_SESSION *shared_key(SSL *ssl, const struct vkw_hash *secret)
{
    static const uint8_t aes_128_gcm_sha256[] = {0x13, 0x01};
    SSL_SESSION *key = SSL_SESSION_new();
    if (key && SSL_SESSION_set1_master_key(key, secret->bytes, sizeof *secret) &&
        SSL_SESSION_set_cipher(key, SSL_CIPHER_find(ssl, aes_128_gcm_sha256)) &&
        SSL_SESSION_set_protocol_version(key, TLS1_3_VERSION))
        return key;
    SSL_SESSION_free(key);
    return NULL;
}

static int offer_key(SSL *ssl, const EVP_MD *digest, const unsigned char **id, size_t *id_size,
                     SSL_SESSION **key)
{
    (void)digest;
    const struct tls_session *session = SSL_get_app_data(ssl);
    *id = session->credential.id.bytes;
    *id_size = sizeof session->credential.id;
    *key = shared_key(ssl, &session->credential.secret);
    return *key != NULL;
}

static int find_key(SSL *ssl, const unsigned char *id, size_t id_size, SSL_SESSION **key)
{
    struct tls_session *session = SSL_get_app_data(ssl);
    *key = NULL;
    if (vkw_hash_from(&session->credential.id, VKW_BYTES(id, id_size)) &&
        session->server->find(session->server->context, &session->credential))
        *key = shared_key(ssl, &session->credential.secret);
    return *key != NULL;
}

static enum vkw_code connect_to(const struct addrinfo *place, uint64_t deadline,
                                struct vkw_channel *channel, struct vkw_error *err)
{
    vkw_channel_finish(channel);
    channel->fd = socket(place->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (channel->fd < 0 ||
        (connect(channel->fd, place->ai_addr, place->ai_addrlen) != 0 && errno != EINPROGRESS))
        return vkw_fail_errno(err, "cannot connect");
    VKW_TRY(vkw_wait_for(channel->fd, POLLOUT, deadline, err));
    int cause = 0;
    socklen_t size = sizeof cause;
    getsockopt(channel->fd, SOL_SOCKET, SO_ERROR, &cause, &size);
    errno = cause;
    return cause ? vkw_fail_errno(err, "cannot connect") : VKW_OK;
}

static enum vkw_code open_socket(const struct vkw_address *address, uint64_t deadline,
                                 struct vkw_channel *channel, struct vkw_error *err)
{
    struct addrinfo *places;
    int result = getaddrinfo(address->place.text, address->port,
                             &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &places);
    if (result)
        return vkw_fail(err, VKW_UNAVAILABLE, "%s", gai_strerror(result));
    enum vkw_code code = VKW_UNAVAILABLE;
    for (const struct addrinfo *place = places; place && code; place = place->ai_next)
        code = connect_to(place, deadline, channel, err);
    freeaddrinfo(places);
    return code ? VKW_UNAVAILABLE : VKW_OK;
}

static enum vkw_code shake_hands(const struct vkw_credential *credential, uint64_t deadline,
                                 struct vkw_channel *channel, struct vkw_error *err)
{
    SSL_CTX *context = context_create();
    struct tls_session *session = context ? session_create(context, channel) : NULL;
    SSL_CTX_free(context);
    if (!session)
        return vkw_fail_memory(err);
    session->credential = *credential;
    SSL_set_psk_use_session_callback(session->ssl, offer_key);
    for (int result; (result = SSL_connect(session->ssl)) != 1;) {
        bool refused = ERR_GET_LIB(ERR_peek_error()) == ERR_LIB_SSL;
        short events = SSL_want_write(session->ssl) ? POLLOUT : POLLIN;
        as_system_call(session, result);
        if (errno != EAGAIN && refused)
            return vkw_fail(err, VKW_DENIED,
                            "the TLS handshake failed: the credential is revoked or from another "
                            "daemon, or this is not vkwarmd");
        if (errno != EAGAIN)
            return vkw_fail(err, VKW_UNAVAILABLE, "the connection was closed");
        VKW_TRY(vkw_wait_for(channel->fd, events, deadline, err));
    }
    return SSL_session_reused(session->ssl)
               ? VKW_OK
               : vkw_fail(err, VKW_DENIED, "the peer does not hold the credential");
}

enum vkw_code vkw_tls_connect(const struct vkw_address *address, const char *credential,
                              uint64_t deadline, struct vkw_channel *channel, struct vkw_error *err)
{
    struct vkw_credential held;
    VKW_TRY(read_credential(credential, &held, err));
    *channel = (struct vkw_channel){.fd = -1};
    enum vkw_code code = open_socket(address, deadline, channel, err);
    if (code == VKW_OK)
        code = shake_hands(&held, deadline, channel, err);
    OPENSSL_cleanse(&held, sizeof held);
    if (code)
        vkw_channel_finish(channel);
    return vkw_wrap(err, code, "tcp:%s:%s", address->place.text, address->port);
}

enum vkw_code vkw_tls_server_create(vkw_credential_finder *find, void *context,
                                    struct vkw_tls_server **server, struct vkw_error *err)
{
    *server = malloc(sizeof **server);
    if (!*server)
        return vkw_fail_memory(err);
    **server = (struct vkw_tls_server){context_create(), find, context};
    if (!(*server)->ssl) {
        free(*server);
        *server = NULL;
        return vkw_fail(err, VKW_UNSUPPORTED, "OpenSSL cannot set up TLS 1.3");
    }
    SSL_CTX_set_psk_find_session_callback((*server)->ssl, find_key);
    return VKW_OK;
}

void vkw_tls_server_destroy(struct vkw_tls_server *server)
{
    if (server)
        SSL_CTX_free(server->ssl);
    free(server);
}

enum vkw_code vkw_tls_accept(struct vkw_tls_server *server, struct vkw_channel *channel,
                             struct vkw_error *err)
{
    struct tls_session *session = session_create(server->ssl, channel);
    if (!session)
        return vkw_fail_memory(err);
    session->server = server;
    SSL_set_verify(session->ssl, SSL_VERIFY_NONE, NULL);
    SSL_set_accept_state(session->ssl);
    return VKW_OK;
}

const struct vkw_hash *vkw_tls_peer(const struct vkw_channel *channel)
{
    const struct tls_session *session = channel->session;
    bool proved = SSL_is_init_finished(session->ssl) && SSL_session_reused(session->ssl);
    return proved ? &session->credential.id : NULL;
}
