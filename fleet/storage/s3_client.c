#include "fleet/storage/s3_client.h"

#include <curl/curl.h>
#include <expat.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "lib/crypto/key.h"
#include "lib/util/clock.h"
#include "lib/util/file.h"
#include "lib/util/text.h"

/* Together these refuse a member before it gives up on us, which it does after 30 s of silence. No
 * attempt begins later than RETRY_MS after the first. */
#define ATTEMPTS 4
#define BACKOFF_MS 100
#define RETRY_MS 8000
#define CONNECT_MS 3100L
#define STALL_SECONDS 6L
#define IDLE_HANDLES 32
#define REFUSAL_MAX (16 * VKW_KIB)

struct s3 {
    struct vkw_path url; /* of the bucket */
    struct vkw_text name, signing;
    /* The environment's own. */
    const char *key_id, *secret, *token, *ca;
    pthread_mutex_t lock; /* guards the idle handles, which keep their connections */
    CURL *idle[IDLE_HANDLES];
    size_t idle_count;
};

struct s3_attempt {
    struct s3_request *request;
    CURL *curl;
    struct curl_slist *headers;
    struct vkw_buffer refusal;
    char reason[64];          /* the refusal's Code */
    struct vkw_error failure; /* of ours, while taking the reply */
    bool transient;
};

static void s3_attempt_finish(struct s3_attempt *attempt)
{
    curl_slist_free_all(attempt->headers);
    vkw_buffer_finish(&attempt->refusal);
}

struct parse {
    s3_element_visit *visit;
    void *context;
    char text[4096];
    size_t size;
};

static void on_open(void *context, const char *name, const char **attributes)
{
    (void)name;
    (void)attributes;
    ((struct parse *)context)->size = 0;
}

static void on_text(void *context, const char *text, int length)
{
    struct parse *parse = context;
    size_t size = VKW_MIN((size_t)length, sizeof parse->text - 1 - parse->size);
    memcpy(parse->text + parse->size, text, size);
    parse->size += size;
}

static void on_close(void *context, const char *name)
{
    struct parse *parse = context;
    parse->text[parse->size] = '\0';
    parse->visit(parse->context, name, parse->text);
    parse->size = 0;
}

bool s3_parse(struct vkw_bytes xml, s3_element_visit *visit, void *context)
{
    XML_Parser parser = XML_ParserCreate(NULL);
    if (!parser)
        return false;
    struct parse parse = {visit, context};
    XML_SetUserData(parser, &parse);
    XML_SetElementHandler(parser, on_open, on_close);
    XML_SetCharacterDataHandler(parser, on_text);
    bool whole = XML_Parse(parser, (const char *)xml.data, (int)xml.size, true) == XML_STATUS_OK;
    XML_ParserFree(parser);
    return whole;
}

static const char *variable(const char *name, const char *otherwise)
{
    const char *value = getenv(name);
    return value && value[0] ? value : otherwise;
}

struct storage_place s3_resolve(const struct storage_place *place)
{
    struct storage_place resolved = *place;
    resolved.endpoint =
        variable("AWS_ENDPOINT_URL_S3", variable("AWS_ENDPOINT_URL", place->endpoint));
    resolved.region = variable("AWS_REGION", variable("AWS_DEFAULT_REGION", place->region));
    return resolved;
}

static bool is_made_of(const char *text, const char *others)
{
    for (; *text; text++)
        if (!(*text >= 'a' && *text <= 'z') && !(*text >= '0' && *text <= '9') &&
            !strchr(others, *text))
            return false;
    return true;
}

static enum vkw_code locate(struct s3 *s3, const char *bucket, struct storage_place place,
                            struct vkw_error *err)
{
    if (strlen(bucket) < 3 || strlen(bucket) > 63 || !is_made_of(bucket, ".-"))
        return vkw_fail(err, VKW_INVALID, "\"%s\" is not a bucket's name", bucket);
    if (strlen(place.region) > 63 || !is_made_of(place.region, "-_"))
        return vkw_fail(err, VKW_INVALID, "\"%s\" is not a region", place.region);
    if (!place.endpoint[0] && !place.region[0])
        return vkw_fail(err, VKW_INVALID,
                        "set AWS_REGION for a bucket at AWS, or AWS_ENDPOINT_URL for any other");
    size_t length = strlen(place.endpoint);
    while (length && place.endpoint[length - 1] == '/')
        length--;
    if (place.endpoint[0] &&
        (strpbrk(place.endpoint, "@?#; \t\r\n") || (strncmp(place.endpoint, "https://", 8) != 0 &&
                                                    strncmp(place.endpoint, "http://", 7) != 0)))
        return vkw_fail(err, VKW_INVALID, "the S3 endpoint must be like https://HOST[:PORT]");
    /* AWS's certificates do not cover a host name made from a bucket with a dot. */
    if (length)
        s3->url = vkw_path("%.*s/%s", (int)length, place.endpoint, bucket);
    else if (strchr(bucket, '.'))
        s3->url = vkw_path("https://s3.%s.amazonaws.com/%s", place.region, bucket);
    else
        s3->url = vkw_path("https://%s.s3.%s.amazonaws.com", bucket, place.region);
    vkw_text_copy(s3->name.text, sizeof s3->name.text, bucket);
    snprintf(s3->signing.text, sizeof s3->signing.text, "aws:amz:%s:s3",
             place.region[0] ? place.region : "us-east-1");
    return VKW_OK;
}

enum vkw_code s3_create(const char *bucket, const struct storage_place *place, struct s3 **s3,
                        struct vkw_error *err)
{
    struct s3 made = {
        .key_id = variable("AWS_ACCESS_KEY_ID", NULL),
        .secret = variable("AWS_SECRET_ACCESS_KEY", NULL),
        .token = variable("AWS_SESSION_TOKEN", NULL),
        .ca = variable("AWS_CA_BUNDLE", NULL),
        .lock = PTHREAD_MUTEX_INITIALIZER,
    };
    VKW_TRY(locate(&made, bucket, s3_resolve(place), err));
    if (!made.key_id || !made.secret)
        return vkw_fail(err, VKW_INVALID,
                        "the bucket %s needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", bucket);
    if (strpbrk(made.key_id, "\r\n") || (made.token && strpbrk(made.token, "\r\n")))
        return vkw_fail(err, VKW_INVALID, "an AWS credential has a line break in it");
    if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK || !(*s3 = malloc(sizeof made)))
        return vkw_fail_memory(err);
    **s3 = made;
    return VKW_OK;
}

void s3_destroy(struct s3 *s3)
{
    while (s3->idle_count)
        curl_easy_cleanup(s3->idle[--s3->idle_count]);
    free(s3);
}

static size_t on_body(char *data, size_t one, size_t size, void *context)
{
    (void)one;
    struct s3_attempt *attempt = context;
    struct s3_request *request = attempt->request;
    long status = 0;
    curl_easy_getinfo(attempt->curl, CURLINFO_RESPONSE_CODE, &status);
    if (status / 100 != 2) {
        vkw_buffer_append(&attempt->refusal, data,
                          VKW_MIN(size, REFUSAL_MAX - attempt->refusal.size));
        return size;
    }
    if (!request->reply && request->fd < 0)
        return size;
    request->received += size;
    if (request->received > request->limit)
        vkw_error_set(&attempt->failure, VKW_LIMIT, "%s is too large", request->key);
    else if (request->reply)
        vkw_buffer_append(request->reply, data, size);
    else if (!vkw_write_all(request->fd, data, size))
        vkw_error_set_errno(&attempt->failure, "cannot spool %s", request->key);
    if (request->reply && request->reply->failed)
        vkw_error_set(&attempt->failure, VKW_NO_MEMORY, "out of memory");
    return attempt->failure.code ? 0 : size;
}

static bool add_header(struct s3_attempt *attempt, const char *start, const char *rest)
{
    VKW_AUTO(vkw_buffer) line = {0};
    vkw_buffer_printf(&line, "%s%s", start, rest);
    struct curl_slist *longer =
        line.failed ? NULL : curl_slist_append(attempt->headers, (char *)line.data);
    if (longer)
        attempt->headers = longer;
    return longer;
}

static bool prepare(const struct s3 *s3, struct s3_attempt *attempt)
{
    const struct s3_request *request = attempt->request;
    CURL *curl = attempt->curl;
    bool put = strcmp(request->method, "PUT") == 0;
    /* The signature covers this hash, so S3 refuses a body that was damaged on the way. */
    struct vkw_hash hash = vkw_hash_of(request->body);
    if (!add_header(attempt, "x-amz-content-sha256: ", vkw_hash_hex(&hash).text) ||
        (put && !add_header(attempt, "Content-Type: ", "application/octet-stream")) ||
        (s3->token && !add_header(attempt, "x-amz-security-token: ", s3->token)) ||
        (request->condition && !add_header(attempt, request->condition, "")))
        return false;
    curl_easy_reset(curl);
    if (put) {
        curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)request->body.size);
        curl_easy_setopt(curl, CURLOPT_POSTFIELDS,
                         request->body.size ? (const char *)request->body.data : "");
    }
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, attempt->headers);
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT_MS, CONNECT_MS);
    curl_easy_setopt(curl, CURLOPT_LOW_SPEED_LIMIT, 1L);
    curl_easy_setopt(curl, CURLOPT_LOW_SPEED_TIME, STALL_SECONDS);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, attempt);
    struct vkw_path url = vkw_path("%s/%s%s%s", s3->url.text, request->key,
                                   request->query ? "?" : "", request->query ? request->query : "");
    return !curl_easy_setopt(curl, CURLOPT_URL, url.text) &&
           !curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, request->method) &&
           !curl_easy_setopt(curl, CURLOPT_AWS_SIGV4, s3->signing.text) &&
           !curl_easy_setopt(curl, CURLOPT_USERNAME, s3->key_id) &&
           !curl_easy_setopt(curl, CURLOPT_PASSWORD, s3->secret) &&
           !(s3->ca && curl_easy_setopt(curl, CURLOPT_CAINFO, s3->ca));
}

static void keep_reason(void *context, const char *name, const char *text)
{
    struct s3_attempt *attempt = context;
    if (strcmp(name, "Code") == 0)
        vkw_text_copy(attempt->reason, sizeof attempt->reason, text);
}

static void keep_etag(struct s3_attempt *attempt)
{
    struct curl_header *header;
    if (curl_easy_header(attempt->curl, "ETag", 0, CURLH_HEADER, -1, &header) != CURLHE_OK)
        return;
    char *etag = attempt->request->etag.text;
    vkw_text_copy(etag, sizeof attempt->request->etag.text,
                  header->value + (header->value[0] == '"'));
    etag[strcspn(etag, "\"")] = '\0';
}

/* Members see these messages, so they hold S3's code and not its text, which can name keys. */
static enum vkw_code judge(const struct s3 *s3, struct s3_attempt *attempt, struct vkw_error *err)
{
    const struct s3_request *request = attempt->request;
    long status = 0;
    curl_easy_getinfo(attempt->curl, CURLINFO_RESPONSE_CODE, &status);
    if (status / 100 == 2) {
        keep_etag(attempt);
        return VKW_OK;
    }
    s3_parse(VKW_VIEW(attempt->refusal), keep_reason, attempt);
    bool missing = status == 404 && strcmp(attempt->reason, "NoSuchKey") == 0;
    if (request->condition && (status == 412 || status == 409 || missing))
        return vkw_fail(err, VKW_CONFLICT, "%s was changed by another writer", request->key);
    if (missing && request->key[0])
        return vkw_fail(err, VKW_NOT_FOUND, "the bucket has no %s", request->key);
    attempt->transient = (status >= 500 && status != 501) || status == 429 || status == 408 ||
                         status == 409 || strcmp(attempt->reason, "RequestTimeout") == 0;
    const char *hint = status == 403       ? "; check the server's AWS credentials and its clock"
                       : status / 100 == 3 ? "; check the server's region"
                                           : "";
    return vkw_fail(err, VKW_UNAVAILABLE, "the bucket %s answered %ld %s%s", s3->name.text, status,
                    attempt->reason, hint);
}

static enum vkw_code try_once(const struct s3 *s3, struct s3_attempt *attempt,
                              struct vkw_error *err)
{
    if (!prepare(s3, attempt))
        return vkw_fail_memory(err);
    CURLcode result = curl_easy_perform(attempt->curl);
    if (attempt->failure.code)
        return vkw_fail(err, attempt->failure.code, "%s", attempt->failure.message);
    if (result == CURLE_OK)
        return judge(s3, attempt, err);
    attempt->transient = result != CURLE_PEER_FAILED_VERIFICATION;
    return vkw_fail(err, VKW_UNAVAILABLE, "the bucket %s cannot be reached: %s", s3->name.text,
                    curl_easy_strerror(result));
}

static enum vkw_code keep_trying(const struct s3 *s3, CURL *curl, struct s3_request *request,
                                 struct vkw_error *err)
{
    uint64_t deadline = vkw_deadline_in_ms(RETRY_MS);
    size_t start = request->reply ? request->reply->size : 0;
    for (unsigned count = 1;; count++) {
        VKW_AUTO(s3_attempt) attempt = {request, curl};
        request->received = 0;
        enum vkw_code code = try_once(s3, &attempt, err);
        if (code != VKW_OK && request->reply)
            request->reply->size = start;
        if (!attempt.transient || count == ATTEMPTS || vkw_now_us() > deadline)
            return code;
        if (!request->reply && request->fd >= 0 && lseek(request->fd, 0, SEEK_SET) != 0)
            return code;
        uint32_t noise;
        VKW_TRY(vkw_random(&noise, sizeof noise, err));
        usleep(noise % (BACKOFF_MS * 1000 << (count - 1)));
    }
}

enum vkw_code s3_send(struct s3 *s3, struct s3_request *request, struct vkw_error *err)
{
    pthread_mutex_lock(&s3->lock);
    CURL *curl = s3->idle_count ? s3->idle[--s3->idle_count] : curl_easy_init();
    pthread_mutex_unlock(&s3->lock);
    if (!curl)
        return vkw_fail_memory(err);
    enum vkw_code code = keep_trying(s3, curl, request, err);
    pthread_mutex_lock(&s3->lock);
    if (s3->idle_count < IDLE_HANDLES)
        s3->idle[s3->idle_count++] = curl;
    else
        curl_easy_cleanup(curl);
    pthread_mutex_unlock(&s3->lock);
    return code;
}
