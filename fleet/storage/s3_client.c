#include "fleet/storage/s3_client.h"

#include <curl/curl.h>
#include <expat.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "fleet/storage/s3_credentials.h"
#include "lib/crypto/key.h"
#include "lib/util/clock.h"
#include "lib/util/file.h"
#include "lib/util/text.h"

/* No attempt begins later than this after the first, so that a member is refused before it gives up
 * on us, which it does after 30 s of silence. A bucket that asks us to slow down gets longest. */
#define THROTTLED_MS 20000
#define FAILING_MS 3000
#define BACKOFF_FIRST_MS 100
#define BACKOFF_MAX_MS 2000
#define BUCKET_MARK "{bucket}"
#define CONNECT_MS 3100L
#define STALL_SECONDS 6L
#define IDLE_HANDLES 32
#define REFUSAL_MAX (16 * VKW_KIB)

struct s3 {
    struct vkw_path url; /* of the bucket */
    struct vkw_text name, signing;
    const char *ca; /* the environment's own */
    struct s3_credentials credentials;
    pthread_mutex_t lock; /* guards the idle handles, which keep their connections */
    CURL *idle[IDLE_HANDLES];
    size_t idle_count;
};

struct s3_attempt {
    struct s3_request *request;
    CURL *curl;
    const struct s3_keys *keys;
    struct curl_slist *headers;
    struct vkw_buffer refusal;
    char reason[64];          /* the refusal's Code */
    struct vkw_error failure; /* of ours, while taking the reply */
    unsigned retry_for_ms;    /* 0 unless it is worth repeating */
    bool keys_refused;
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
    const char *mark = strstr(place.endpoint, BUCKET_MARK);
    if (mark)
        s3->url = vkw_path("%.*s%s%.*s", (int)(mark - place.endpoint), place.endpoint, bucket,
                           (int)(place.endpoint + length - mark - strlen(BUCKET_MARK)),
                           mark + strlen(BUCKET_MARK));
    else if (length)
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
        .ca = variable("AWS_CA_BUNDLE", NULL),
        .credentials = {PTHREAD_MUTEX_INITIALIZER},
        .lock = PTHREAD_MUTEX_INITIALIZER,
    };
    struct s3_keys keys;
    VKW_TRY(locate(&made, bucket, s3_resolve(place), err));
    VKW_TRY(vkw_wrap(err, s3_credentials_get(&made.credentials, false, &keys, err), "the bucket %s",
                     bucket));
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
        (attempt->keys->token[0] &&
         !add_header(attempt, "x-amz-security-token: ", attempt->keys->token)) ||
        (request->condition && !add_header(attempt, request->condition, "")))
        return false;
    curl_easy_reset(curl);
    if (put) {
        curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)request->body.size);
        curl_easy_setopt(curl, CURLOPT_POSTFIELDS,
                         request->body.size ? (const char *)request->body.data : "");
    }
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, attempt->headers);
    curl_easy_setopt(curl, CURLOPT_USERAGENT, "vkwarm-fleet/" VKW_VERSION);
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
           !curl_easy_setopt(curl, CURLOPT_USERNAME, attempt->keys->id) &&
           !curl_easy_setopt(curl, CURLOPT_PASSWORD, attempt->keys->secret) &&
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
    if (status == 429 || strcmp(attempt->reason, "SlowDown") == 0)
        attempt->retry_for_ms = THROTTLED_MS;
    else if ((status >= 500 && status != 501) || status == 408 || status == 409 ||
             strcmp(attempt->reason, "RequestTimeout") == 0)
        attempt->retry_for_ms = FAILING_MS;
    attempt->keys_refused = status == 401 || status == 403 || strstr(attempt->reason, "Token");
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
    attempt->retry_for_ms = result == CURLE_PEER_FAILED_VERIFICATION ? 0 : FAILING_MS;
    return vkw_fail(err, VKW_UNAVAILABLE, "the bucket %s cannot be reached: %s", s3->name.text,
                    curl_easy_strerror(result));
}

/* Between a half and the whole of a wait that doubles, and at least what the bucket asks for. */
static uint64_t backoff_ms(CURL *curl, unsigned failures)
{
    uint32_t noise = 0;
    curl_off_t asked = 0;
    vkw_random(&noise, sizeof noise, NULL);
    curl_easy_getinfo(curl, CURLINFO_RETRY_AFTER, &asked);
    uint64_t whole = VKW_MIN((uint64_t)BACKOFF_FIRST_MS << VKW_MIN(failures, 8), BACKOFF_MAX_MS);
    return VKW_MAX(whole - noise % (whole / 2), 1000 * (uint64_t)VKW_MIN(VKW_MAX(asked, 0), 3600));
}

static enum vkw_code keep_trying(struct s3 *s3, CURL *curl, struct s3_request *request,
                                 struct vkw_error *err)
{
    uint64_t began = vkw_now_us();
    size_t start = request->reply ? request->reply->size : 0;
    struct s3_keys keys;
    struct vkw_error problem;
    s3_credentials_get(&s3->credentials, false, &keys, &problem);
    for (unsigned failures = 0;; failures++) {
        VKW_AUTO(s3_attempt) attempt = {request, curl, &keys};
        request->received = 0;
        enum vkw_code code = try_once(s3, &attempt, err);
        if (code != VKW_OK && request->reply)
            request->reply->size = start;
        if (attempt.keys_refused) {
            struct s3_keys refused = keys;
            s3_credentials_get(&s3->credentials, true, &keys, &problem);
            attempt.retry_for_ms = s3_keys_equal(&keys, &refused) ? 0 : THROTTLED_MS;
        }
        if (!attempt.retry_for_ms)
            return code;
        uint64_t wait = backoff_ms(curl, failures);
        if ((failures && (vkw_now_us() - began) / 1000 + wait > attempt.retry_for_ms) ||
            wait > THROTTLED_MS ||
            (!request->reply && request->fd >= 0 && lseek(request->fd, 0, SEEK_SET) != 0))
            return code;
        usleep((useconds_t)wait * 1000);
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
