#include "lib/http/client.h"

#include <curl/curl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "lib/util/clock.h"
#include "lib/util/file.h"
#include "lib/util/text.h"

#define POLL_MS 50
#define CONNECT_SECONDS 10L
/* A peer that moves fewer bytes a second than this, for this long, has stalled. */
#define STALL_BYTES 16L
#define STALL_SECONDS 30L
#define REFUSAL_MAX 400
#define CA_BUNDLE_MAX (16 * VKW_MIB)

struct vkw_http {
    CURLM *multi;
    CURL *easy;
    struct vkw_http_transfer *transfer;
    bool is_server;
    char url[VKW_URL_MAX];
    char detail[CURL_ERROR_SIZE];
};

struct transfer {
    struct vkw_http *http;
    struct vkw_request *request;
    struct curl_slist *headers;
    size_t uploaded;
    bool started;
    bool too_large;
    char refusal[REFUSAL_MAX + 1];
};

static const struct {
    int status;
    enum vkw_code code;
} statuses[] = {
    {400, VKW_INVALID},     {403, VKW_DENIED},   {401, VKW_DENIED},  {404, VKW_NOT_FOUND},
    {409, VKW_CONFLICT},    {413, VKW_LIMIT},    {416, VKW_CORRUPT}, {500, VKW_IO},
    {501, VKW_UNSUPPORTED}, {507, VKW_NO_SPACE},
};

int vkw_http_status(enum vkw_code code)
{
    for (size_t i = 0; i < VKW_COUNT(statuses) && code != VKW_CORRUPT; i++)
        if (statuses[i].code == code)
            return statuses[i].status;
    return 503;
}

static enum vkw_code code_of_status(long status)
{
    for (size_t i = 0; i < VKW_COUNT(statuses); i++)
        if (statuses[i].status == status)
            return statuses[i].code;
    return VKW_UNAVAILABLE;
}

/* False if the URL lacks the part, or it does not fit. */
static bool url_part(CURLU *parts, CURLUPart which, char *out, size_t capacity)
{
    char *text = NULL;
    unsigned flags = which == CURLUPART_PORT ? CURLU_DEFAULT_PORT : 0;
    bool found = curl_url_get(parts, which, &text, flags) == CURLUE_OK && strlen(text) < capacity;
    vkw_text_copy(out, capacity, found ? text : NULL);
    curl_free(text);
    return found;
}

/* People type spaces into URLs, and give a folder's path for its URL. */
static void spell_url(const char *text, struct vkw_buffer *out)
{
    bool is_path = text[0] == '/';
    if (is_path)
        vkw_buffer_printf(out, "file://");
    for (; *text && out->size < VKW_URL_MAX; text++) {
        if (strchr(is_path ? " %?#" : " ", *text))
            vkw_buffer_printf(out, "%%%02X", *text);
        else
            vkw_buffer_printf(out, "%c", *text);
    }
}

/* Paths are added to the URL and it appears in logs, so it can have no query and no password. */
static bool url_split(const char *text, struct vkw_url *url)
{
    *url = (struct vkw_url){0};
    CURLU *parts = curl_url();
    char scratch[VKW_URL_MAX];
    VKW_AUTO(vkw_buffer) spelled = {0};
    spell_url(text, &spelled);
    bool good = parts && spelled.size && !spelled.failed &&
                !curl_url_set(parts, CURLUPART_URL, (const char *)spelled.data, 0);
    good = good && !url_part(parts, CURLUPART_USER, scratch, sizeof scratch) &&
           !url_part(parts, CURLUPART_QUERY, scratch, sizeof scratch) &&
           !url_part(parts, CURLUPART_FRAGMENT, scratch, sizeof scratch) &&
           url_part(parts, CURLUPART_URL, url->text, sizeof url->text);
    if (good && url_part(parts, CURLUPART_HOST, scratch, sizeof url->host)) {
        scratch[strcspn(scratch, "]")] = '\0';
        vkw_text_copy(url->host, sizeof url->host, scratch + (scratch[0] == '['));
        url_part(parts, CURLUPART_PORT, url->port, sizeof url->port);
    }
    curl_url_cleanup(parts);
    for (size_t end = strlen(url->text); end && url->text[end - 1] == '/'; end--)
        url->text[end - 1] = '\0';
    return good;
}

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

enum vkw_code vkw_url_parse_server(const char *text, struct vkw_url *url, struct vkw_error *err)
{
    if (url_split(text, url) && starts_with(url->text, "https://") && url->host[0] &&
        strcmp(url->port, "0") != 0 && strcmp(vkw_text_printable(text).text, text) == 0)
        return VKW_OK;
    return vkw_fail(err, VKW_INVALID, "a fleet's URL has the form https://HOST:PORT");
}

enum vkw_code vkw_url_parse_mirror(const char *text, struct vkw_url *url, struct vkw_error *err)
{
    if (url_split(text, url) &&
        (starts_with(url->text, "https://") || starts_with(url->text, "http://") ||
         starts_with(url->text, "file:///")))
        return VKW_OK;
    return vkw_fail(err, VKW_INVALID,
                    "a mirror's URL starts with https://, http:// or file:///, and has no user, "
                    "password or query");
}

static bool is_cancelled(const struct vkw_http_transfer *transfer)
{
    return transfer->cancelled && transfer->cancelled(transfer->context);
}

/* libcurl's own limit starts afresh with each request, so many small ones would pass it. */
static void rate_limit(struct vkw_http_transfer *transfer, size_t size)
{
    if (!transfer->rate_limit)
        return;
    uint64_t rate = transfer->rate_limit->bytes_per_second;
    uint64_t now = vkw_now_us(), before = transfer->rate_limit->busy_until, until;
    do
        until = VKW_MAX(before, now - VKW_MIN(now, POLL_MS * 1000ULL)) + size * 1000000ULL / rate;
    while (!atomic_compare_exchange_weak(&transfer->rate_limit->busy_until, &before, until));
    while ((now = vkw_now_us()) < until && !is_cancelled(transfer))
        usleep((useconds_t)VKW_MIN(until - now, POLL_MS * 1000ULL));
}

static long status_of(const struct vkw_http *http)
{
    long status = 0;
    curl_easy_getinfo(http->easy, CURLINFO_RESPONSE_CODE, &status);
    return status;
}

static size_t on_reply(char *data, size_t one, size_t size, void *context)
{
    (void)one;
    struct transfer *transfer = context;
    struct vkw_request *request = transfer->request;
    transfer->http->transfer->received += size;
    long status = status_of(transfer->http);
    if (status >= 300) {
        size_t used = strlen(transfer->refusal);
        memcpy(transfer->refusal + used, data, VKW_MIN(size, REFUSAL_MAX - used));
        return strlen(transfer->refusal) < REFUSAL_MAX && !memchr(data, 0, size) ? size : 0;
    }
    /* A plain web server may ignore a range, and send it all. */
    if (!transfer->started && status == 200)
        vkw_buffer_clear(request->reply);
    transfer->started = true;
    transfer->too_large = request->reply->size + size > request->limit;
    if (transfer->too_large)
        return 0;
    vkw_buffer_append(request->reply, data, size);
    if (request->reply->failed)
        return 0;
    if (request->grew)
        request->grew(request->context, request->reply);
    rate_limit(transfer->http->transfer, size);
    return size;
}

static size_t on_upload(char *data, size_t one, size_t capacity, void *context)
{
    (void)one;
    struct transfer *transfer = context;
    const struct vkw_bytes *body = transfer->request->body;
    size_t size = VKW_MIN(capacity, body->size - transfer->uploaded);
    if (transfer->http->transfer->rate_limit)
        size = VKW_MIN(size, 4 * VKW_KIB);
    if (size)
        memcpy(data, body->data + transfer->uploaded, size);
    transfer->uploaded += size;
    rate_limit(transfer->http->transfer, size);
    return size;
}

/* libcurl sends a body again if the connection that it kept turns out to be closed. */
static int on_rewind(void *context, curl_off_t offset, int origin)
{
    struct transfer *transfer = context;
    transfer->uploaded = 0;
    return offset == 0 && origin == SEEK_SET ? CURL_SEEKFUNC_OK : CURL_SEEKFUNC_CANTSEEK;
}

static int on_trace(CURL *easy, curl_infotype type, char *data, size_t size, void *context)
{
    (void)easy;
    (void)data;
    struct vkw_http_transfer *transfer = context;
    if (type == CURLINFO_HEADER_OUT || type == CURLINFO_DATA_OUT)
        transfer->sent += size;
    else if (type == CURLINFO_HEADER_IN)
        transfer->received += size;
    return 0;
}

static bool trust_bundle(CURL *easy, struct vkw_bytes pem)
{
    struct curl_blob blob = {(void *)pem.data, pem.size, CURL_BLOB_COPY};
    return !curl_easy_setopt(easy, CURLOPT_CAINFO_BLOB, &blob);
}

static bool set_trust(CURL *easy, const struct vkw_http_options *options)
{
    const char *ca = options->ca ? options->ca : "";
    if (ca[0] && options->token)
        return trust_bundle(easy, VKW_BYTES(ca, strlen(ca))) &&
               !curl_easy_setopt(easy, CURLOPT_CAINFO, NULL) &&
               !curl_easy_setopt(easy, CURLOPT_CAPATH, NULL);
    const char *file = getenv("SSL_CERT_FILE");
    const char *folder = getenv("SSL_CERT_DIR");
    if (folder && folder[0] && curl_easy_setopt(easy, CURLOPT_CAPATH, folder))
        return false;
    if (!ca[0])
        return !file || !curl_easy_setopt(easy, CURLOPT_CAINFO, file);
    /* A bundle in memory takes the place of the system's, so it must hold that too. */
    char *built_in = NULL;
    if (!file && !curl_easy_getinfo(easy, CURLINFO_CAINFO, &built_in))
        file = built_in;
    VKW_AUTO(vkw_buffer) both = {0};
    if (file && vkw_file_read(file, CA_BUNDLE_MAX, &both, NULL) != VKW_OK)
        both.size = 0;
    vkw_buffer_printf(&both, "\n%s", ca);
    return !both.failed && trust_bundle(easy, VKW_VIEW(both));
}

static bool configure(struct vkw_http *http, const struct vkw_http_options *options)
{
    CURL *easy = http->easy;
    curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(easy, CURLOPT_USERAGENT, "vkwarm/" VKW_VERSION);
    /* Requests ask for no encoding, so that a download can be resumed. Some CDNs send one anyway.
     */
    curl_easy_setopt(easy, CURLOPT_ACCEPT_ENCODING, "");
    curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, http->detail);
    curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(easy, CURLOPT_CONNECTTIMEOUT, CONNECT_SECONDS);
    curl_easy_setopt(easy, CURLOPT_LOW_SPEED_LIMIT, STALL_BYTES);
    curl_easy_setopt(easy, CURLOPT_LOW_SPEED_TIME, STALL_SECONDS);
    curl_easy_setopt(easy, CURLOPT_BUFFERSIZE, (http->transfer->rate_limit ? 16L : 256L) * 1024);
    curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_reply);
    curl_easy_setopt(easy, CURLOPT_READFUNCTION, on_upload);
    curl_easy_setopt(easy, CURLOPT_SEEKFUNCTION, on_rewind);
    /* The trace only counts bytes. It prints nothing. */
    curl_easy_setopt(easy, CURLOPT_DEBUGFUNCTION, on_trace);
    curl_easy_setopt(easy, CURLOPT_DEBUGDATA, http->transfer);
    curl_easy_setopt(easy, CURLOPT_VERBOSE, 1L);
    if (!set_trust(easy, options) ||
        curl_easy_setopt(easy, CURLOPT_SSLVERSION, (long)CURL_SSLVERSION_TLSv1_2))
        return false;
    if (options->token)
        return !curl_easy_setopt(easy, CURLOPT_PROTOCOLS_STR, "https") &&
               !curl_easy_setopt(easy, CURLOPT_HTTPAUTH, CURLAUTH_BEARER) &&
               !curl_easy_setopt(easy, CURLOPT_XOAUTH2_BEARER, options->token);
    return !curl_easy_setopt(easy, CURLOPT_PROTOCOLS_STR, "https,http,file") &&
           !curl_easy_setopt(easy, CURLOPT_REDIR_PROTOCOLS_STR, "https,http") &&
           !curl_easy_setopt(easy, CURLOPT_MAXREDIRS, 5L) &&
           !curl_easy_setopt(easy, CURLOPT_FOLLOWLOCATION, 1L);
}

enum vkw_code vkw_http_create(const struct vkw_http_options *options, struct vkw_http **http,
                              struct vkw_error *err)
{
    struct vkw_url url;
    VKW_TRY(options->token ? vkw_url_parse_server(options->url, &url, err)
                           : vkw_url_parse_mirror(options->url, &url, err));
    struct vkw_http *made = calloc(1, sizeof *made);
    if (!made)
        return vkw_fail_memory(err);
    vkw_text_copy(made->url, sizeof made->url, url.text);
    made->transfer = options->transfer;
    made->is_server = options->token;
    made->easy = curl_easy_init();
    made->multi = made->easy ? curl_multi_init() : NULL;
    if (!made->multi || !configure(made, options)) {
        vkw_http_destroy(made);
        return vkw_fail(err, VKW_UNSUPPORTED, "cannot set up libcurl for HTTPS");
    }
    *http = made;
    return VKW_OK;
}

void vkw_http_destroy(struct vkw_http *http)
{
    if (!http)
        return;
    curl_easy_cleanup(http->easy);
    curl_multi_cleanup(http->multi);
    free(http);
}

static void transfer_finish(struct transfer *transfer)
{
    curl_multi_remove_handle(transfer->http->multi, transfer->http->easy);
    curl_easy_setopt(transfer->http->easy, CURLOPT_HTTPHEADER, NULL);
    curl_slist_free_all(transfer->headers);
}

static bool add_header(struct transfer *transfer, const char *line)
{
    struct curl_slist *longer = curl_slist_append(transfer->headers, line);
    if (longer)
        transfer->headers = longer;
    return longer;
}

static bool prepare(struct transfer *transfer)
{
    const struct vkw_request *request = transfer->request;
    CURL *easy = transfer->http->easy;
    char url[VKW_URL_MAX + 256], range[32];
    snprintf(url, sizeof url, "%s/%s", transfer->http->url, request->path);
    snprintf(range, sizeof range, "%zu-", request->reply->size);
    transfer->http->detail[0] = '\0';
    curl_easy_setopt(easy, CURLOPT_WRITEDATA, transfer);
    curl_easy_setopt(easy, CURLOPT_READDATA, transfer);
    curl_easy_setopt(easy, CURLOPT_SEEKDATA, transfer);
    curl_easy_setopt(easy, request->body ? CURLOPT_POST : CURLOPT_HTTPGET, 1L);
    if (request->body)
        curl_easy_setopt(easy, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)request->body->size);
    return add_header(transfer, "Accept:") && add_header(transfer, "Accept-Encoding: identity") &&
           (!request->body || (add_header(transfer, "Expect:") &&
                               add_header(transfer, "Content-Type: application/x-protobuf"))) &&
           (!request->validator || !request->validator->line[0] ||
            add_header(transfer, request->validator->line)) &&
           !curl_easy_setopt(easy, CURLOPT_HTTPHEADER, transfer->headers) &&
           !curl_easy_setopt(easy, CURLOPT_RANGE, request->reply->size ? range : NULL) &&
           !curl_easy_setopt(easy, CURLOPT_URL, url) &&
           !curl_multi_add_handle(transfer->http->multi, easy);
}

static CURLcode perform(struct vkw_http *http)
{
    while (!is_cancelled(http->transfer)) {
        int count;
        if (curl_multi_perform(http->multi, &count) != CURLM_OK)
            return CURLE_OUT_OF_MEMORY;
        const CURLMsg *message = curl_multi_info_read(http->multi, &count);
        if (message)
            return message->data.result;
        curl_multi_poll(http->multi, NULL, 0, POLL_MS, NULL);
    }
    return CURLE_ABORTED_BY_CALLBACK;
}

static void keep_validator(CURL *easy, struct vkw_validator *validator)
{
    static const char *const names[][2] = {{"ETag", "If-None-Match"},
                                           {"Last-Modified", "If-Modified-Since"}};
    for (size_t i = 0; i < VKW_COUNT(names); i++) {
        struct curl_header *header;
        if (curl_easy_header(easy, names[i][0], 0, CURLH_HEADER, -1, &header) == CURLHE_OK &&
            !strpbrk(header->value, "\r\n") &&
            (size_t)snprintf(validator->line, sizeof validator->line, "%s: %s", names[i][1],
                             header->value) < sizeof validator->line)
            return;
    }
    validator->line[0] = '\0';
}

static enum vkw_code explain_refusal(struct transfer *transfer, long status, struct vkw_error *err)
{
    const struct vkw_http *http = transfer->http;
    enum vkw_code code = code_of_status(status);
    const char *type = NULL;
    curl_easy_getinfo(http->easy, CURLINFO_CONTENT_TYPE, &type);
    transfer->refusal[strcspn(transfer->refusal, "\n")] = '\0';
    if (http->is_server && transfer->refusal[0] && type && starts_with(type, "text/plain"))
        return vkw_fail(err, code, "the fleet refused: %s",
                        vkw_text_printable(transfer->refusal).text);
    return vkw_fail(err, code, "%s answered HTTP %ld for %.24s", http->url, status,
                    transfer->request->path);
}

static enum vkw_code explain_failure(const struct transfer *transfer, CURLcode result,
                                     struct vkw_error *err)
{
    const struct vkw_http *http = transfer->http;
    struct vkw_text detail =
        vkw_text_printable(http->detail[0] ? http->detail : curl_easy_strerror(result));
    if (transfer->too_large)
        return vkw_fail(err, VKW_CORRUPT, "%s sent more than the %zu bytes that were expected",
                        http->url, transfer->request->limit);
    if (transfer->request->reply->failed)
        return vkw_fail_memory(err);
    switch (result) {
    case CURLE_ABORTED_BY_CALLBACK:
        return vkw_fail(err, VKW_CANCELLED, "cancelled");
    case CURLE_PEER_FAILED_VERIFICATION:
    case CURLE_SSL_CACERT_BADFILE:
        return vkw_fail(err, VKW_DENIED, "the certificate of %s is not trusted: %s", http->url,
                        detail.text);
    case CURLE_FILE_COULDNT_READ_FILE:
        return vkw_fail(err, VKW_NOT_FOUND, "cannot read %s/%s", http->url,
                        transfer->request->path);
    case CURLE_BAD_CONTENT_ENCODING:
        return vkw_fail(err, VKW_CORRUPT, "%s sent a part of a compressed reply", http->url);
    case CURLE_BAD_DOWNLOAD_RESUME:
        return vkw_fail(err, VKW_CORRUPT, "%s has a shorter file than before", http->url);
    case CURLE_OPERATION_TIMEDOUT:
        return vkw_fail(err, VKW_TIMEOUT, "%s does not answer: %s", http->url, detail.text);
    default:
        return vkw_fail(err, VKW_UNAVAILABLE, "cannot reach %s: %s", http->url, detail.text);
    }
}

enum vkw_code vkw_http_send(struct vkw_http *http, struct vkw_request *request,
                            struct vkw_error *err)
{
    VKW_AUTO(transfer) transfer = {http, request};
    if (!prepare(&transfer))
        return vkw_fail_memory(err);
    CURLcode result = perform(http);
    /* A cancelled request may not have begun, which leaves the status of the one before it. */
    long status = result == CURLE_ABORTED_BY_CALLBACK ? 0 : status_of(http);
    request->unchanged = status == 304 && request->validator && request->validator->line[0];
    if (request->unchanged)
        return VKW_OK;
    if (status >= 300)
        return explain_refusal(&transfer, status, err);
    if (result != CURLE_OK)
        return explain_failure(&transfer, result, err);
    if (request->validator)
        keep_validator(http->easy, request->validator);
    return VKW_OK;
}
