#include "fleet/storage/s3_credentials.h"

#include <fcntl.h>
#include <ini.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "lib/config/settings.h"
#include "lib/util/clock.h"
#include "lib/util/file.h"
#include "lib/util/json.h"
#include "lib/util/log.h"
#include "lib/util/text.h"

#define EARLY_SECONDS 300
#define EARLY_GAP_US 10000000
#define PROCESS_MS 10000
#define OUTPUT_MAX (64 * VKW_KIB)

struct aws_profile {
    const char *name;
    struct s3_keys *keys;
    struct vkw_path process;
};

static const char *variable(const char *name, const char *otherwise)
{
    const char *value = getenv(name);
    return value && value[0] ? value : otherwise;
}

static int take_line(void *context, const char *section, const char *name, const char *value)
{
    struct aws_profile *profile = context;
    struct s3_keys *keys = profile->keys;
    if (strcmp(section + (strncmp(section, "profile ", 8) == 0 ? 8 : 0), profile->name) != 0)
        return 1;
    if (strcmp(name, "aws_access_key_id") == 0)
        vkw_text_copy(keys->id, sizeof keys->id, value);
    else if (strcmp(name, "aws_secret_access_key") == 0)
        vkw_text_copy(keys->secret, sizeof keys->secret, value);
    else if (strcmp(name, "aws_session_token") == 0)
        vkw_text_copy(keys->token, sizeof keys->token, value);
    else if (strcmp(name, "credential_process") == 0)
        profile->process = vkw_path("%s", value);
    return 1;
}

static void read_profile(struct aws_profile *profile, const char *named_by, const char *name)
{
    struct vkw_path usual = vkw_path("%s/.aws/%s", variable("HOME", ""), name);
    VKW_AUTO(vkw_buffer) text = {0};
    if (vkw_settings_load_text(variable(named_by, usual.text), &text, NULL))
        return;
    vkw_buffer_byte(&text, 0);
    ini_max_line = 2 * sizeof profile->keys->token;
    if (!text.failed)
        ini_parse_string((const char *)text.data, take_line, profile);
}

static enum vkw_code spawn_shell(const char *command, int output, pid_t *pid, struct vkw_error *err)
{
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t none;
    sigemptyset(&none);
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETPGROUP);
    int failed = posix_spawn(pid, "/bin/sh", &actions, &attributes,
                             (char *[]){"sh", "-c", (char *)command, NULL}, environ);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return failed ? vkw_fail(err, VKW_UNAVAILABLE, "it cannot be started") : VKW_OK;
}

/* False unless it ends in time. */
static bool read_output(int fd, struct vkw_buffer *output)
{
    uint64_t deadline = vkw_deadline_in_ms(PROCESS_MS);
    while (output->size < OUTPUT_MAX &&
           poll(&(struct pollfd){fd, POLLIN}, 1, vkw_ms_until(deadline)) > 0) {
        char piece[4096];
        ssize_t size = read(fd, piece, sizeof piece);
        if (size <= 0)
            return size == 0;
        vkw_buffer_append(output, piece, (size_t)size);
    }
    return false;
}

static enum vkw_code run_process(const char *command, struct s3_keys *keys, struct vkw_error *err)
{
    int ends[2], status = 1;
    pid_t pid;
    if (pipe2(ends, O_CLOEXEC) != 0)
        return vkw_fail_errno(err, "cannot make a pipe");
    enum vkw_code code = spawn_shell(command, ends[1], &pid, err);
    close(ends[1]);
    VKW_AUTO(vkw_buffer) output = {0};
    if (code == VKW_OK && !read_output(ends[0], &output))
        kill(-pid, SIGKILL);
    close(ends[0]);
    VKW_TRY(code);
    waitpid(pid, &status, 0);
    vkw_buffer_byte(&output, 0);
    if (status || output.failed)
        return vkw_fail(err, VKW_UNAVAILABLE, "it failed, or took over %d s", PROCESS_MS / 1000);
    return s3_keys_parse((const char *)output.data, keys, err);
}

enum vkw_code s3_keys_parse(const char *json, struct s3_keys *keys, struct vkw_error *err)
{
    json_object *root = json_tokener_parse(json);
    vkw_text_copy(keys->id, sizeof keys->id, vkw_json_get_text(root, "AccessKeyId"));
    vkw_text_copy(keys->secret, sizeof keys->secret, vkw_json_get_text(root, "SecretAccessKey"));
    vkw_text_copy(keys->token, sizeof keys->token, vkw_json_get_text(root, "SessionToken"));
    const char *expires = vkw_json_get_text(root, "Expiration");
    struct tm parts = {0}, zone = {0};
    const char *rest = expires ? strptime(expires, "%Y-%m-%dT%H:%M:%S", &parts) : NULL;
    if (rest)
        strptime(rest + strspn(rest, ".0123456789"), "%z", &zone);
    keys->expires = rest ? timegm(&parts) - zone.tm_gmtoff : 0;
    json_object_put(root);
    if (!keys->id[0] || !keys->secret[0])
        return vkw_fail(err, VKW_INVALID,
                        "it printed no JSON with AccessKeyId and SecretAccessKey");
    return VKW_OK;
}

static enum vkw_code read_keys(struct s3_keys *keys, struct vkw_error *err)
{
    *keys = (struct s3_keys){0};
    struct aws_profile profile = {variable("AWS_PROFILE", "default"), keys};
    if (variable("AWS_ACCESS_KEY_ID", NULL)) {
        vkw_text_copy(keys->id, sizeof keys->id, getenv("AWS_ACCESS_KEY_ID"));
        vkw_text_copy(keys->secret, sizeof keys->secret, getenv("AWS_SECRET_ACCESS_KEY"));
        vkw_text_copy(keys->token, sizeof keys->token, getenv("AWS_SESSION_TOKEN"));
    } else {
        read_profile(&profile, "AWS_CONFIG_FILE", "config");
        read_profile(&profile, "AWS_SHARED_CREDENTIALS_FILE", "credentials");
    }
    if (!keys->id[0] && profile.process.text[0])
        VKW_TRY(vkw_wrap(err, run_process(profile.process.text, keys, err), "credential_process"));
    if (!keys->id[0] || !keys->secret[0])
        return vkw_fail(err, VKW_INVALID,
                        "it needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the profile "
                        "\"%s\" in ~/.aws/credentials",
                        profile.name);
    if (strpbrk(keys->id, "\r\n") || strpbrk(keys->token, "\r\n"))
        return vkw_fail(err, VKW_INVALID, "an AWS credential has a line break in it");
    return VKW_OK;
}

enum vkw_code s3_credentials_get(struct s3_credentials *credentials, bool refused,
                                 struct s3_keys *keys, struct vkw_error *err)
{
    struct s3_keys *own = &credentials->keys;
    pthread_mutex_lock(&credentials->mutex);
    bool expiring = own->expires && own->expires - EARLY_SECONDS < time(NULL) &&
                    vkw_now_us() > credentials->read_at + EARLY_GAP_US;
    enum vkw_code code = VKW_OK;
    /* Another thread may have replaced the refused ones already. */
    if (!own->id[0] || expiring || (refused && s3_keys_equal(keys, own))) {
        credentials->read_at = vkw_now_us();
        code = read_keys(keys, err);
        if (code == VKW_OK)
            *own = *keys;
        else if (own->id[0])
            vkw_log(VKW_LOG_WARNING, "cannot renew the bucket's credentials: %s", err->message);
    }
    *keys = *own;
    pthread_mutex_unlock(&credentials->mutex);
    return keys->id[0] ? VKW_OK : code;
}
